"""The sampling grids that one window of signal lives on."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

CORE_RATE = 128  # Hz. Beats are found and compared at this rate, whatever the signal's own.
FRAME = 4  # core samples in one frame of the networks
MARGIN = 2  # seconds of padding, so that the FFT does not wrap a window's end onto its start
USUAL_RATES = [40, 50, 60, 62.5, 64, 100, 120, 125, 128, 130, 150, 180, 200, 240, 250, 256, 300]
USUAL_RATES += [360, 400, 500, 512, 600, 720, 800, 1000, 1024, 2000, 2048, 4000, 5000, 8000, 10_000]

Hertz = TypeVar("Hertz", np.ndarray, Array)


def shared_rate(fs: float) -> float:
    """A rate within half a per cent of this one, so that a drifting clock compiles nothing anew.

    It is a usual rate, or else the nearest of a ladder with a rung every per cent.
    """
    usual = min(USUAL_RATES, key=lambda rate: abs(rate - fs))
    return float(usual) if abs(fs / usual - 1) <= 0.005 else 1.01 ** round(math.log(fs, 1.01))


def _fast_length(length: int) -> int:
    """The first even length from here on that has no prime factor above 5."""
    length += length % 2
    while 30 ** length.bit_length() % length:
        length += 2
    return length


@dataclass(frozen=True)
class Grid:
    """A window of `length` samples at `fs`, padded to `size`, and resampled to `core` samples.

    `time_scale` is how many times faster than a human's the heart is. Everything but the mains
    runs on a clock slowed by that much, so one set of constants serves a mouse too.
    """

    length: int
    true_fs: float
    time_scale: float = 1.0

    @property
    def fs(self) -> float:
        return self.true_fs / self.time_scale

    @property
    def seconds(self) -> int:
        return round(self.length / self.fs) + MARGIN

    @property
    def size(self) -> int:
        return _fast_length(round(self.seconds * self.fs))

    @property
    def core(self) -> int:
        return self.seconds * CORE_RATE

    @property
    def samples_held(self) -> int:
        """What estimates of memory go by. Much of the work is at the core rate."""
        return max(self.size, 3 * self.core)

    @property
    def stride(self) -> float:
        """Samples in one core sample."""
        return self.size / self.core

    @property
    def filled_frames(self) -> int:
        """Those that hold the window's samples, up to a whole second."""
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
        """The sample at the middle of each frame; zero in the padding."""
        middles = (np.arange(self.core // FRAME) + 0.5) * FRAME - 0.5
        nearest = np.minimum(np.round(middles * self.stride).astype(int), self.size - 1)
        return self.pad(samples)[nearest]


def _resize(spectrum: Complex[Array, " old"], bins: int) -> Complex[Array, " bins"]:
    return jnp.pad(spectrum[:bins], (0, max(bins - spectrum.size, 0)))


def lowpass(hertz: Hertz, cutoff: Any, order: int) -> Hertz:
    """The response of a Butterworth filter that is run forward and backward."""
    return 1 / (1 + (hertz / cutoff) ** (2 * order))


def neighbours(values: Array, reach: int) -> Array:
    """A new first axis with the values from `reach` before each to `reach` after; zero outside."""
    padded = jnp.pad(values, reach)
    return jnp.stack([padded[k : k + values.size] for k in range(2 * reach + 1)])


def segments(samples: Array, width: int) -> Array:
    """The last axis cut into rows of `width`, the last of them filled up with zeros."""
    padding = [(0, 0)] * (samples.ndim - 1) + [(0, -samples.shape[-1] % width)]
    return jnp.pad(samples, padding).reshape(*samples.shape[:-1], -1, width)
