"""Stand-in values for missing samples, for the steps that cannot skip them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import Grid, blocks

LEVEL_SECONDS = 0.4
FADE_SECONDS = 0.025


def bridge(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], grid: Grid
) -> Float[Array, " size"]:
    """Pad to the grid's size, and fill the padding and the gaps.

    A short gap follows the samples next to it. A long one fades to the level of the signal around
    it, so that a gap which starts on an R peak does not read as a step.
    """
    samples, valid = grid.pad(jnp.where(valid, samples, 0)), grid.pad(valid)
    fade = FADE_SECONDS * grid.fs
    steps = [2**power for power in range(int(np.log2(2 * fade)) + 1)]
    # The window is a circle to the FFT.
    both = jnp.stack([samples, valid.astype(samples.dtype)])
    values, counts = jnp.pad(both, ((0, 0), (steps[-1], steps[-1])), "wrap")
    total, weight = _level(both, grid), jnp.ones(())
    for step in (*steps, *(-step for step in steps)):
        there = slice(steps[-1] + step, steps[-1] + step + grid.size)
        total += abs(fade / step) ** 3 * values[there]
        weight += abs(fade / step) ** 3 * counts[there]
    return jnp.where(valid, samples, total / weight)


def _level(samples_and_valid: Float[Array, "2 size"], grid: Grid) -> Float[Array, " size"]:
    """A local mean of the valid samples, with tails long enough to cross any gap."""
    width = max(round(grid.fs / 8), 1)
    sums = blocks(samples_and_valid, width).sum(-1)
    count = sums.shape[-1]
    steps = jnp.abs(jnp.arange(count)[:, None] - np.arange(count))
    seconds = jnp.minimum(steps, count - steps) * width / grid.fs
    total, weight = sums @ (1 + (seconds / LEVEL_SECONDS) ** 2) ** -2
    level = total / jnp.where(weight > 0, weight, 1)
    ramp = np.arange(width) / width
    return (level[:, None] * (1 - ramp) + jnp.roll(level, -1)[:, None] * ramp).ravel()[: grid.size]
