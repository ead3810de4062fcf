"""Preparing recordings for use as clean references or as noise."""

from fractions import Fraction

import numpy as np
from jaxtyping import Float

from ecgjax.evaluation.baselines import butterworth
from ecgjax.io.recording import Recording

# The noise records of the MIT-BIH Noise Stress Test Database (NSTDB): muscle artefact, electrode
# motion and baseline wander.
RECORDED = ("ma", "em", "bw")


def without_wander(samples: np.ndarray, fs: float) -> np.ndarray:
    """High-pass filter a recording at 0.5 Hz. Evaluation treats the result as the clean signal."""
    return butterworth(samples, fs)


def recorded_noise(recording: Recording, fs: float) -> Float[np.ndarray, "channels n"]:
    """Return the second half of an NSTDB noise record, resampled to `fs`.

    The first half is left out because the shipped weights were trained on it.
    """
    samples = np.stack([channel.samples for channel in recording.channels])
    return resampled(samples[:, samples.shape[1] // 2 :], recording.channels[0].fs, fs)


def resampled(samples: Float[np.ndarray, "*rows n"], fs: float, new_fs: float) -> np.ndarray:
    from scipy import signal

    ratio = Fraction(new_fs / fs).limit_denominator(1000)
    return signal.resample_poly(samples, ratio.numerator, ratio.denominator, -1, padtype="line")
