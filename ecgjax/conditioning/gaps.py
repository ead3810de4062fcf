"""Interpolation of missing samples, for the steps that cannot skip them, such as an FFT."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import Grid, segments
from ecgjax.execution.vectors import correlate, table_module

LEVEL_SECONDS = 0.4  # the half-width of the local mean that fills long gaps
FADE_SECONDS = 0.025  # the distance from a valid sample at which the fill fades to that mean


def bridge(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], grid: Grid
) -> Float[Array, " size"]:
    """Pad a signal to the grid's size, and fill in the padding and the gaps.

    A short gap is interpolated from the samples next to it. A long gap fades to the local mean of
    the signal, so that a gap which starts on an R peak does not become a step.
    """
    fade, width = FADE_SECONDS * grid.fs, max(round(grid.fs / 8), 1)
    steps = [4**power for power in range(int(np.log2(2 * fade) / 2) + 1)]
    margin = max(steps[-1], width)

    def padded(x: Array) -> Array:
        """Add a margin to each side, as if the window were periodic, which the FFT assumes."""
        before, after = (jnp.zeros(count, x.dtype) for count in (margin, grid.size - grid.length))
        return jnp.concatenate([before, x, after, x[:margin]])

    values, counts = map(padded, (jnp.where(valid, samples, 0), valid.astype(samples.dtype)))
    whole_blocks = slice(margin, margin + grid.size + -grid.size % width)
    sums = jnp.stack([segments(x[whole_blocks], width).sum(-1) for x in (values, counts)])
    here = slice(margin, margin + grid.size)
    taps = {side * step: (fade / step) ** 3 for side in (1, -1) for step in steps}
    total = _level(sums, width, grid) + correlate(values, taps, here)
    return jnp.where(counts[here] > 0, values[here], total / (1 + correlate(counts, taps, here)))


def _level(sums: Float[Array, "2 blocks"], width: int, grid: Grid) -> Float[Array, " size"]:
    """Return a local mean from each block's sum and count. Its kernel's tails span any gap."""
    count = sums.shape[-1]
    xp = table_module(count**2)
    steps = xp.abs(xp.arange(count)[:, None] - np.arange(count))
    seconds = xp.minimum(steps, count - steps) * width / grid.fs
    total, weight = sums @ (1 + (seconds / LEVEL_SECONDS) ** 2) ** -2
    level = total / jnp.where(weight > 0, weight, 1)
    ramp = np.arange(width) / width
    following = jnp.roll(level, -1)
    return (level[:, None] * (1 - ramp) + following[:, None] * ramp).ravel()[: grid.size]
