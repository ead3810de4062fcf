"""How recordings become clean references and noise."""

from fractions import Fraction

import numpy as np
from jaxtyping import Float

from ecgjax.evaluation.baselines import butterworth
from ecgjax.io.recording import Recording

RECORDED = ("ma", "em", "bw")  # muscle, electrode motion and baseline wander, in nstdb


def without_wander(samples: np.ndarray, fs: float) -> np.ndarray:
    """What counts as the clean signal: the recording above 0.5 Hz."""
    return butterworth(samples, fs)


def recorded_noise(recording: Recording, fs: float) -> Float[np.ndarray, "channels n"]:
    """The second half of an NSTDB noise record at `fs`. ecgjax was fitted to the first half."""
    samples = np.stack([channel.samples for channel in recording.channels])
    return resampled(samples[:, samples.shape[1] // 2 :], recording.channels[0].fs, fs)


def resampled(samples: Float[np.ndarray, "*rows n"], fs: float, new_fs: float) -> np.ndarray:
    from scipy import signal

    ratio = Fraction(new_fs / fs).limit_denominator(1000)
    return signal.resample_poly(samples, ratio.numerator, ratio.denominator, -1, padtype="line")
