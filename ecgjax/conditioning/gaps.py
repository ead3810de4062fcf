"""Stand-in values for missing samples, for the steps that cannot skip them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import Grid, blocks

LEVEL_SECONDS = 0.4
FADE_SECONDS = 0.04


def bridge(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], grid: Grid
) -> Float[Array, " size"]:
    """Pad to the grid's size, and fill the padding and the gaps.

    A short gap gets a straight line. A long one fades to the level of the signal around it, so
    that a gap which starts on an R peak does not read as a step.
    """
    samples, valid = grid.pad(jnp.where(valid, samples, 0)), grid.pad(valid)
    index = jnp.arange(grid.size)
    before = lax.cummax(jnp.where(valid, index, -1))
    after = lax.cummin(jnp.where(valid, index, grid.size), reverse=True)
    # The window is a circle to the FFT.
    before = jnp.where(before < 0, before[-1] - grid.size, before)
    after = jnp.where(after == grid.size, after[0] + grid.size, after)
    left, right = index - before, after - index
    share = left / jnp.maximum(left + right, 1)
    line = (1 - share) * samples[before % grid.size] + share * samples[after % grid.size]
    near = jnp.exp(-((jnp.minimum(left, right) / (FADE_SECONDS * grid.fs)) ** 2))
    return jnp.where(valid, samples, near * line + (1 - near) * _level(samples, valid, grid))


def _level(samples: Float[Array, " size"], valid: Bool[Array, " size"], grid: Grid) -> Array:
    """A local mean of the valid samples, with tails long enough to cross any gap."""
    width = max(round(grid.fs / 8), 1)
    sums = blocks(jnp.stack([samples, valid.astype(samples.dtype)]), width).sum(-1)
    count = sums.shape[-1]
    steps = jnp.abs(jnp.arange(count)[:, None] - np.arange(count))
    seconds = jnp.minimum(steps, count - steps) * width / grid.fs
    total, weight = sums @ (1 + (seconds / LEVEL_SECONDS) ** 2) ** -2
    level = total / jnp.where(weight > 0, weight, 1)
    ramp = np.arange(width) / width
    return (level[:, None] * (1 - ramp) + jnp.roll(level, -1)[:, None] * ramp).ravel()[: grid.size]
