"""The beat model: Gaussian kernels, their fitting, and noise levels."""
