"""Models of the beats: Gaussian kernels, templates, noise levels, wave marks and kinds."""
