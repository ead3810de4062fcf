"""Tools that evaluate denoisers: synthetic ECG, noise, metrics, baseline filters and sweeps.

A sweep adds known noise to clean ECG, runs several methods on it, and scores their outputs.
Importing this package does not import the libraries for files, tables, figures or wavelets.
"""

from ecgjax.evaluation.baselines import bandpass, highpass, wavelet
from ecgjax.evaluation.comparing import compare
from ecgjax.evaluation.figures import plot
from ecgjax.evaluation.loading import Clips, load_clips, load_noise
from ecgjax.evaluation.metrics import correlation, msewprd, prd, snr_improvement
from ecgjax.evaluation.noises import excerpts, mix, noise
from ecgjax.evaluation.sweeps import sweep
from ecgjax.evaluation.synthetic import synthetic_ecg

__all__ = [
    "Clips",
    "bandpass",
    "compare",
    "correlation",
    "excerpts",
    "highpass",
    "load_clips",
    "load_noise",
    "mix",
    "msewprd",
    "noise",
    "plot",
    "prd",
    "snr_improvement",
    "sweep",
    "synthetic_ecg",
    "wavelet",
]
