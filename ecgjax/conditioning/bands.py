"""Splitting a signal into bands that sum to it again."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ecgjax.conditioning.grid import FRAME, Grid

# Each band hands over to the next between these frequencies, in Hz.
CORE_EDGES = ((0.4, 0.75), (0.75, 1.5), (1.6, 3.6), (3.8, 8), (8, 15), (15, 27), (27, 44), (46, 64))
UPPER_EDGE = (75, 115)
CORE_BANDS, UPPER_BANDS = len(CORE_EDGES), 2


def responses(hertz: np.ndarray, edges: tuple[tuple[float, float], ...]) -> np.ndarray:
    """One more band than there are edges: raised cosines that sum to one."""
    below = [np.cos(np.pi / 2 * np.clip((hertz - a) / (b - a), 0, 1)) ** 2 for a, b in edges]
    return np.diff([0 * hertz, *below, 1 + 0 * hertz], axis=0)


def core_bands(spectrum: Complex[Array, " core_bins"], grid: Grid) -> Float[Array, "bands core"]:
    return jnp.fft.irfft(spectrum * responses(grid.core_hertz, CORE_EDGES)[:-1])


def upper_bands(spectrum: Complex[Array, " bins"], grid: Grid) -> Float[Array, "upper size"]:
    """What the core rate cannot hold, in as many bands as the signal's own rate has."""
    count = 1 + (grid.hertz[-1] > UPPER_EDGE[0])
    return jnp.fft.irfft(
        spectrum * responses(grid.hertz, (CORE_EDGES[-1], UPPER_EDGE))[1 : 1 + count]
    )


def frame_means(x: Float[Array, "*rows n"], grid: Grid) -> Float[Array, "*rows frames"]:
    """The mean over each frame, for a signal at the core rate or at its own."""
    frames = grid.core // FRAME
    if x.shape[-1] == grid.core:
        parts = x.reshape(*x.shape[:-1], frames, FRAME)
        return sum((parts[..., i] for i in range(1, FRAME)), parts[..., 0]) / FRAME
    width = max(round(FRAME * grid.stride), 1)
    first = np.minimum(np.round(np.arange(frames) * FRAME * grid.stride), grid.size - width)
    spans = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(x, at, width, -1), out_axes=-2)
    return spans(first.astype(int)) @ np.full(width, 1 / width)


def between_frames(
    values: Float[Array, "*rows frames"], length: int
) -> Float[Array, "*rows length"]:
    """Linear interpolation to `length` samples over the same time."""
    frames = values.shape[-1]
    # Frames and samples fall into step again after every `period` frames. Matrix products are
    # slow on few columns, so a period is at least 16 frames.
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
