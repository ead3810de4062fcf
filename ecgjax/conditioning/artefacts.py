"""Keeping glitches, jolts and jumps away from the steps that they would swamp.

What is taken out here is hidden from the baseline, the scale and the detector alone. The methods
filter the samples as they were measured.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import CORE_RATE, Grid, neighbours, segments
from ecgjax.execution.medians import median
from ecgjax.execution.vectors import count

LEVEL_SECONDS, LEVEL_REACH = 0.25, 4  # the level is a median of nine means over this long
SWING_BLOCKS = 8  # of those, in which to look for a beat's height
WILD, JUMP = 8, 2  # times the usual swing: of a sample from the level, and of the level
BRIEF_SECONDS = 0.12
SHARP = 4  # a spike stands this many times further out than its surroundings vary


class Tamed(NamedTuple):
    """The signal is `level + swing * samples`, but for its artefacts."""

    samples: Float[Array, " n"]
    level: Float[Array, " n"]  # constant, but for wild jumps
    swing: Float[Array, ""]  # the usual height from trough to peak; zero if flat


def tame(signal: Float[Array, " n"], valid: Bool[Array, " n"], grid: Grid) -> Tamed:
    width = max(round(LEVEL_SECONDS * grid.fs), 1)
    smooth = without_spikes(signal, valid, grid)
    rows, seen = segments(smooth, width), segments(valid, width)
    # The level and the swing cancel wherever there is no artefact, so they get no derivative.
    constant = lax.stop_gradient(rows)
    top = jnp.max(constant, -1, where=seen, initial=-jnp.inf)
    bottom = jnp.min(constant, -1, where=seen, initial=jnp.inf)
    present = seen.any(-1)
    top, bottom = (jnp.where(present, x, 0) for x in (top, bottom))
    middle = top / 2 + bottom / 2
    level = median(neighbours(middle, LEVEL_REACH), neighbours(present, LEVEL_REACH))
    centre = median(middle, present)
    level = jnp.where(present, level, centre)

    swings = segments(top - bottom, SWING_BLOCKS).max(-1)
    usual = median(swings, swings > 0)
    # Where the gain stays higher for seconds on end, tall beats are no jolts.
    nearby = median(neighbours(swings, 2), np.ones((5, 1), bool))
    unit = jnp.where(usual > 0, usual, 1)
    limit = WILD * jnp.repeat(jnp.clip(nearby / unit, 1, 5), SWING_BLOCKS)[: level.size]

    calm_level = jnp.cumsum(_tamed(jnp.diff(level, prepend=centre) / unit, limit * JUMP / WILD))
    offsets, limit = (rows - level[:, None]) / unit, limit[:, None]
    # What is as brief as a QRS may be a lone beat, so it is only clipped.
    wild = neighbours(count((jnp.abs(offsets) > limit) & seen), 1).sum(0)[:, None]
    brief = wild < BRIEF_SECONDS * grid.fs
    offsets = jnp.where(brief, jnp.clip(offsets, -limit, limit), _tamed(offsets, limit))
    samples = calm_level[:, None] + offsets
    jumps = jnp.repeat(level - unit * calm_level, width)
    return Tamed(samples.ravel()[: grid.length], jumps[: grid.length], usual)


def without_spikes(signal: Float[Array, " n"], valid: Bool[Array, " n"], grid: Grid) -> Array:
    """Glitches and pacing spikes, which are narrower than any QRS, give way to what is beside."""
    if grid.fs < 100:  # a QRS may then be one sample
        return signal
    lag = round(grid.fs / CORE_RATE)
    padded = _mirrored(jnp.where(valid, signal, 0), 2 * lag)
    far, before, _, after, beyond = (padded[k * lag :][: signal.size] for k in range(5))
    seen = _mirrored(valid, lag)
    beside = before / 2 + after / 2
    # The quieter side speaks, so that two glitches do not shield each other.
    varies = jnp.abs(after - before) + 2 * jnp.minimum(abs(before - far), abs(after - beyond))
    is_spike = (jnp.abs(signal - beside) > SHARP * varies) & seen[2 * lag :] & seen[: -2 * lag]
    return jnp.where(is_spike, beside, signal)


def _mirrored(x: Array, margin: int) -> Array:
    return jnp.concatenate([x[1 : margin + 1][::-1], x, x[-margin - 1 : -1][::-1]])


def _tamed(x: Array, limit: Array) -> Array:
    """x up to the limit, falling to zero at twice the limit, as Hampel's estimator does."""
    return jnp.clip(x, -limit, limit) * jnp.clip(2 - jnp.abs(x) / limit, 0, 1)
