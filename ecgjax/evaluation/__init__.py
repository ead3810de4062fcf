"""Synthetic ECG, noise, metrics, and sweeps over them."""

from ecgjax.evaluation.comparing import compare
from ecgjax.evaluation.metrics import correlation, msewprd, prd, snr_improvement
from ecgjax.evaluation.noises import excerpts, mix, noise
from ecgjax.evaluation.sweeps import sweep
from ecgjax.evaluation.synthetic import synthetic_ecg

__all__ = [
    "compare",
    "correlation",
    "excerpts",
    "mix",
    "msewprd",
    "noise",
    "prd",
    "snr_improvement",
    "sweep",
    "synthetic_ecg",
]
