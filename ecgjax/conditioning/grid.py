"""The sampling grids of one window of signal.

There are three: the signal's own samples, the "core" samples at 128 Hz, and "frames" of four core
samples (32 Hz).
"""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

CORE_RATE = 128  # Hz; the sampling rate at which the beats of any signal are found and compared
FRAME = 4  # core samples in one frame, which is the time step of the features and the gains
MARGIN = 2  # seconds of padding, so that the FFT does not wrap a window's end onto its start
# Sampling rates of common recorders, in Hz.
USUAL_RATES = [40, 50, 60, 62.5, 64, 100, 120, 125, 128, 130, 150, 180, 200, 240, 250, 256, 300]
USUAL_RATES += [360, 400, 500, 512, 600, 720, 800, 1000, 1024, 2000, 2048, 4000, 5000, 8000, 10_000]

Hertz = TypeVar("Hertz", np.ndarray, Array)


def shared_rate(fs: float) -> float:
    """Round a sampling rate by up to 0.5%, so that similar rates share their compiled programs.

    Otherwise each recorder's clock error would cause a new compilation. The result is a common
    sampling rate if one is close enough, and else the nearest power of 1.01.
    """
    common = min(USUAL_RATES, key=lambda rate: abs(rate - fs))
    return float(common) if abs(fs / common - 1) <= 0.005 else 1.01 ** round(math.log(fs, 1.01))


def _fast_length(length: int) -> int:
    """Return the smallest even number from `length` up that has no prime factor above 5."""
    length += length % 2
    while 30 ** length.bit_length() % length:
        length += 2
    return length


@dataclass(frozen=True)
class Grid:
    """A window of `length` samples at `fs`, padded to `size`, and resampled to `core` samples.

    `time_scale` says how many times faster than a human heart this heart beats. `fs` is the real
    sampling rate, `true_fs`, divided by that factor. Everything except the removal of mains
    interference uses `fs`, so the time constants that suit a human also suit a mouse.
    """

    length: int
    true_fs: float
    time_scale: float = 1.0

    @property
    def fs(self) -> float:
        return self.true_fs / self.time_scale

    @property
    def seconds(self) -> int:
        """The duration of the padded window."""
        return round(self.length / self.fs) + MARGIN

    @property
    def size(self) -> int:
        return _fast_length(round(self.seconds * self.fs))

    @property
    def core(self) -> int:
        return self.seconds * CORE_RATE

    @property
    def samples_held(self) -> int:
        """The length to use in estimates of memory. Many intermediates are at the core rate."""
        return max(self.size, 3 * self.core)

    @property
    def stride(self) -> float:
        """The number of the signal's samples in one core sample."""
        return self.size / self.core

    @property
    def filled_frames(self) -> int:
        """The number of frames that hold signal and not padding, rounded up to a whole second."""
        return math.ceil(self.length / self.stride / CORE_RATE - 0.01) * CORE_RATE // FRAME

    @property
    def hertz(self) -> Float[np.ndarray, " bins"]:
        return np.fft.rfftfreq(self.size, 1 / self.fs)

    @property
    def core_hertz(self) -> Float[np.ndarray, " core_bins"]:
        return np.fft.rfftfreq(self.core, 1 / CORE_RATE)

    def pad(self, samples: Array) -> Array:
        return jnp.pad(samples, (0, self.size - self.length))

    def to_core(self, spectrum: Complex[Array, " bins"]) -> Complex[Array, " core_bins"]:
        return _resize(spectrum, self.core // 2 + 1) * (1 / self.stride)

    def from_core(self, spectrum: Complex[Array, " core_bins"]) -> Complex[Array, " bins"]:
        return _resize(spectrum, self.size // 2 + 1) * self.stride

    def at_frames(self, samples: Array) -> Array:
        """Return the sample at the middle of each frame, or zero in the padding."""
        middles = (np.arange(self.core // FRAME) + 0.5) * FRAME - 0.5
        nearest = np.minimum(np.round(middles * self.stride).astype(int), self.size - 1)
        return self.pad(samples)[nearest]


def _resize(spectrum: Complex[Array, " old"], bins: int) -> Complex[Array, " bins"]:
    return jnp.pad(spectrum[:bins], (0, max(bins - spectrum.size, 0)))


def lowpass(hertz: Hertz, cutoff: Any, order: int) -> Hertz:
    """Return the frequency response of a Butterworth low-pass that runs forward and backward."""
    return 1 / (1 + (hertz / cutoff) ** (2 * order))


def neighbours(values: Array, reach: int) -> Array:
    """Stack the values from `reach` before to `reach` after each one, padding with zeros."""
    padded = jnp.pad(values, reach)
    return jnp.stack([padded[k : k + values.size] for k in range(2 * reach + 1)])


def segments(samples: Array, width: int) -> Array:
    """Cut the last axis into rows of `width`, and pad the last row with zeros."""
    padding = [(0, 0)] * (samples.ndim - 1) + [(0, -samples.shape[-1] % width)]
    return jnp.pad(samples, padding).reshape(*samples.shape[:-1], -1, width)
