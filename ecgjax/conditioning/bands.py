"""A filter bank whose bands sum to the original signal.

The slow bands are stored at the frame rate (32 Hz), the fast bands at the core rate (128 Hz), and
the one band above those at the signal's own sampling rate.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ecgjax.conditioning.grid import FRAME, Grid
from ecgjax.execution.vectors import irfft, rfft

# Each pair is the transition from one band to the next: where it starts and where it ends, in Hz.
SLOW_EDGES = ((0.4, 0.75), (0.75, 1.4), (1.4, 2.2), (2.2, 3.3), (3.3, 5), (5, 7.5), (7.5, 13))
FAST_EDGES = ((13, 20), (20, 30), (30, 44), (46, 64))
CORE_EDGE = FAST_EDGES[-1:]
SLOW_BANDS, CORE_BANDS = len(SLOW_EDGES), len(SLOW_EDGES) + len(FAST_EDGES)


class Bands(NamedTuple):
    """The bands of one signal that fit below the Nyquist frequency of the core rate."""

    slow: Float[Array, "slow frames"]
    quadrature: Float[Array, "slow frames"]  # the Hilbert transform of the slow bands
    fast: Float[Array, "fast core"]


def responses(hertz: np.ndarray, edges: tuple[tuple[float, float], ...]) -> np.ndarray:
    """Return the frequency response of each band, of which there is one more than `edges`.

    The transitions are raised cosines, and the responses sum to one at every frequency.
    """
    below = [np.cos(np.pi / 2 * np.clip((hertz - a) / (b - a), 0, 1)) ** 2 for a, b in edges]
    return np.diff([0 * hertz, *below, 1 + 0 * hertz], axis=0)


def support(response: np.ndarray) -> slice:
    """Return the frequency bins at which a band's response is not zero."""
    bins = np.flatnonzero(response > 1e-9)
    return slice(bins[0], bins[-1] + 1) if bins.size else slice(0, 1)


def mixed_by_band(
    weights: Float[Array, "bands outputs rows"],
    spectra: Complex[Array, "rows bins"],
    shapes: np.ndarray,
) -> Complex[Array, "outputs bins"]:
    """Mix the spectra with another matrix in each band: Σ_bands weights @ (shape · spectra).

    `shapes` holds the bands' frequency responses. Each product covers only the bins of its band.
    """
    parts = jnp.stack([spectra.real, spectra.imag], -1).reshape(len(spectra), -1)

    def band(weight: Array, shape: np.ndarray) -> Array:
        bins = support(shape)
        outside = (0, 0), (bins.start, shape.size - bins.stop)
        return shape * jnp.pad(weight @ parts[:, bins], outside)

    mixed = reduce(jnp.add, map(band, weights, np.repeat(shapes, 2, -1)))
    return jax.lax.complex(mixed[:, ::2], mixed[:, 1::2])


def split(spectrum: Complex[Array, " core_bins"], grid: Grid) -> Bands:
    """Split a spectrum at the core rate into the slow and fast bands, in the time domain."""
    frames = grid.core // FRAME
    shapes = responses(grid.core_hertz, SLOW_EDGES + FAST_EDGES)
    slow = spectrum[: frames // 2 + 1] * (shapes[:SLOW_BANDS, : frames // 2 + 1] / FRAME)
    fast = irfft(spectrum * shapes[SLOW_BANDS:-1])
    in_phase, quadrature = irfft(jnp.stack([slow, -1j * slow]))
    return Bands(in_phase, quadrature, fast)


def join(slow: Float[Array, " frames"], fast: Float[Array, " core"]) -> Complex[Array, " bins"]:
    """Return the spectrum, at the core rate, of the summed slow bands plus the summed fast ones."""
    low, high = rfft(slow) * FRAME, rfft(fast)
    return high + jnp.pad(low, (0, high.size - low.size))


def upper_band(spectrum: Complex[Array, " bins"], grid: Grid) -> Float[Array, " size"]:
    """Return the part of the signal above the fast bands, at the signal's own sampling rate."""
    return irfft(spectrum * responses(grid.hertz, CORE_EDGE)[1])


def products(a: Bands, b: Bands, grid: Grid) -> Float[Array, "bands frames"]:
    """Return the mean of a·b in each band and frame.

    For a slow band, the quadrature component gives the mean over a whole cycle, without ripple.
    """
    slow = (a.slow * b.slow + a.quadrature * b.quadrature) / 2
    return jnp.vstack([slow, frame_means(a.fast * b.fast, grid)])


def frame_means(x: Float[Array, "*rows n"], grid: Grid) -> Float[Array, "*rows frames"]:
    """Return the mean of each frame, for a signal at the core rate or at its own sampling rate."""
    frames = grid.core // FRAME
    if x.shape[-1] == grid.core:
        return (
            reduce(jnp.add, jnp.unstack(x.reshape(*x.shape[:-1], frames, FRAME), axis=-1)) / FRAME
        )
    width = max(round(FRAME * grid.stride), 1)
    first = np.minimum(np.round(np.arange(frames) * FRAME * grid.stride), grid.size - width)
    spans = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(x, at, width, -1), out_axes=-2)
    return spans(first.astype(int)) @ np.full(width, 1 / width)


def between_frames(
    values: Float[Array, "*rows frames"], length: int
) -> Float[Array, "*rows length"]:
    """Interpolate one value for each frame linearly to `length` samples that span the same time."""
    frames = values.shape[-1]
    # The interpolation weights repeat after every `period` frames, so one small matrix serves all
    # the repetitions. A matrix product with few columns is slow, so a period is at least 16 frames.
    cycles = math.gcd(frames // 16, length)
    period, count = frames // cycles, length // cycles
    position = np.arange(count) * period / count - (FRAME - 1) / 2 / FRAME + 1
    if period > 32:
        padded = jnp.concatenate([values[..., -1:], values, values[..., :1]], -1)
        position = (position + period * np.arange(cycles)[:, None]).ravel()
        left = position.astype(int)
        return padded[..., left] * (1 + left - position) + padded[..., left + 1] * (position - left)
    weights = np.maximum(1 - np.abs(position - np.arange(period + 2)[:, None]), 0)
    own = values.reshape(*values.shape[:-1], cycles, period)
    before, after = jnp.roll(own[..., -1:], 1, -2), jnp.roll(own[..., :1], -1, -2)
    return (jnp.concatenate([before, own, after], -1) @ weights).reshape(*values.shape[:-1], length)
