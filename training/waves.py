"""Small tools for generating, filtering and resampling signals. A `Wave` is any 1-D signal."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from scipy import fft

Key = TypeVar("Key")
Rng = np.random.Generator
Wave = Float[np.ndarray, " n"]


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def pick(rng: Rng, weights: Mapping[Key, float]) -> Key:
    """Draw one of the keys. The values are their sampling weights."""
    edges = np.cumsum(list(weights.values()))
    return list(weights)[np.searchsorted(edges, rng.random() * edges[-1])]


def unit(x: Wave) -> Wave:
    """Return the signal with a mean of zero and a standard deviation of one, as float32."""
    x = x - x.mean()
    return (x / (x.std() + 1e-12)).astype(np.float32)


def curve(rng: Rng, length: int, knots: int) -> Wave:
    """Return a smooth random curve, of about unit variance, through about `knots` random values."""
    coarse = fft.irfft(fft.rfft(rng.standard_normal(knots + 3)), 8 * (knots + 3)) * 8
    return np.interp(np.linspace(0, 8 * knots + 7, length), np.arange(coarse.size), coarse)


def stretch(rows: np.ndarray, start: float, length: int, step: float) -> tuple[np.ndarray, float]:
    """Return `length` samples from `start` on, about `step` samples apart, and the exact step.

    It resamples the last axis by FFT, and mirrors the input beyond its ends.
    """
    margin = length // 24
    wanted = fft.next_fast_len(length + margin, True)
    taken = fft.next_fast_len(round(wanted * step), True)
    last = rows.shape[-1] - 1
    index = int(start) + np.arange(taken)
    # Fill the end of the FFT's input with the samples just before `start`. The discontinuity of its
    # periodic extension then lies in the margin that is discarded.
    index[-(taken - round(length * taken / wanted)) // 2 :] -= taken
    index = last - np.abs(index % (2 * last) - last)
    spectrum = fft.rfft(rows[..., index])[..., : min(taken, wanted) // 2]
    return fft.irfft(spectrum, wanted)[..., :length] * np.float32(wanted / taken), taken / wanted


def filtered(x: np.ndarray, fs: float, low: float, high: float, order: int = 4) -> np.ndarray:
    """Apply a zero-phase band-pass by FFT, with a gain of one half at `low` and at `high` Hz.

    A `low` of 0 gives a low-pass, and a `high` of 1e4 in effect gives a high-pass.
    """
    hertz = fft.rfftfreq(x.shape[-1], 1 / fs).astype(np.float32) + np.float32(1e-2)
    return fft.irfft(
        fft.rfft(x) / (1 + (low / hertz) ** order) / (1 + (hertz / high) ** order), x.shape[-1]
    )


def bumps(length: int, places: np.ndarray, width: float, heights: np.ndarray | float = 1) -> Wave:
    """Return a sum of Gaussians centred at `places`, of standard deviation `width`, in samples."""
    index = np.round(places)[:, None].astype(int) + np.arange(
        -int(4 * width) - 1, 4 * width + 2, dtype=int
    )
    shapes = np.exp(-0.5 * ((index - places[:, None]) / width) ** 2) * np.reshape(heights, (-1, 1))
    inside = (index >= 0) & (index < length)
    return np.bincount(index[inside], shapes[inside], length).astype(np.float32)


def qrs_heights(signals: np.ndarray, beats: np.ndarray, fs: float) -> np.ndarray:
    """Return the peak-to-peak amplitude within 60 ms of each beat, along the last axis."""
    offsets = np.arange(-round(0.06 * fs), round(0.06 * fs) + 1)
    return np.ptp(signals.take(beats.astype(int)[:, None] + offsets, -1, mode="clip"), axis=-1)


def oscillation(rng: Rng, length: int, fs: float, hertz: float, jitter: float, count: int) -> Wave:
    """Return a nearly periodic wave of unit variance, with up to `count` random harmonics.

    Its fundamental frequency drifts around `hertz`, with a relative standard deviation of `jitter`.
    """
    knots = int(length / fs * log_uniform(rng, 0.1, 2))
    turns = np.cumsum(hertz / fs * np.exp(jitter * curve(rng, length, knots)))
    count = max(min(count, int(fs / 2 / hertz)), 1)
    order = np.arange(1, count + 1)
    heights = rng.normal(size=(count, 2)) @ [1, 1j] * order ** -rng.uniform(0, 2)
    cycle = fft.irfft(np.r_[0, heights], 4096).astype(np.float32)
    return unit(cycle[(turns * 4096).astype(int) % 4096])


def atrial_waves(rng: Rng, length: int, fs: float, jitter: float) -> Wave:
    """Return atrial waves of unit variance: flutter for a small `jitter`, else fibrillation."""
    waves = oscillation(rng, length, fs, rng.uniform(4, 8.5), jitter, rng.integers(1, 4))
    return unit(waves * np.exp(2 * jitter * curve(rng, length, int(2 * length / fs))))
