"""Suppression of spikes, large transient artefacts and jumps of the level.

These would dominate the estimate of the baseline, the estimate of the scale and the beat detector,
so they are removed for those three steps only. The denoising methods filter the measured samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import CORE_RATE, Grid, neighbours, segments
from ecgjax.execution.medians import median
from ecgjax.execution.vectors import count

BLOCK_SECONDS = 0.25  # the signal's level is estimated in blocks of this length
LEVEL_REACH = 4  # blocks to each side, in the running median that gives the level
HEIGHT_BLOCKS = 8  # blocks in a stretch (2 s) that is long enough to show the height of a beat
# Limits, as multiples of the typical peak-to-peak height, beyond which an artefact is assumed.
OUTLIER_LIMIT = 8  # for a sample's distance from the level
JUMP_LIMIT = 2  # the limit for the change of the level from one block to the next
BRIEF_SECONDS = 0.12  # outliers that last less than this could be a QRS complex
SPIKE_RATIO = 4  # a spike's least height, as a multiple of the variation of the samples around it


class Suppressed(NamedTuple):
    """A signal without its artefacts. Outside them, the signal was `level + height * samples`."""

    samples: Float[Array, " n"]
    level: Float[Array, " n"]  # constant, except for steps at the jumps that were removed
    height: Float[Array, ""]  # the typical peak-to-peak height; zero if the signal is flat


def suppress_artefacts(
    signal: Float[Array, " n"], valid: Bool[Array, " n"], grid: Grid
) -> Suppressed:
    """Normalise a signal by its level and height, and remove spikes, outliers and jumps."""
    width = max(round(BLOCK_SECONDS * grid.fs), 1)
    despiked = without_spikes(signal, valid, grid)
    rows, row_valid = segments(despiked, width), segments(valid, width)
    # The level and the height cancel out wherever there is no artefact, so they need no gradient.
    detached = lax.stop_gradient(rows)
    top = jnp.max(detached, -1, where=row_valid, initial=-jnp.inf)
    bottom = jnp.min(detached, -1, where=row_valid, initial=jnp.inf)
    present = row_valid.any(-1)
    top, bottom = (jnp.where(present, x, 0) for x in (top, bottom))
    midrange = top / 2 + bottom / 2
    level = median(neighbours(midrange, LEVEL_REACH), neighbours(present, LEVEL_REACH))
    centre = median(midrange, present)
    level = jnp.where(present, level, centre)

    heights = segments(top - bottom, HEIGHT_BLOCKS).max(-1)
    height = median(heights, heights > 0)
    # Raise the limit up to fivefold where the signal stays larger for several seconds. That is a
    # change of the recorder's gain, and its tall beats are not artefacts.
    local_height = median(neighbours(heights, 2), np.ones((5, 1), bool))
    unit = jnp.where(height > 0, height, 1)
    local_gain = jnp.clip(local_height / unit, 1, 5)
    limit = OUTLIER_LIMIT * jnp.repeat(local_gain, HEIGHT_BLOCKS)[: level.size]

    # Rebuild the level from its steps, without those that are large enough to be jumps.
    level_steps = jnp.diff(level, prepend=centre) / unit
    smooth_level = jnp.cumsum(_hampel(level_steps, limit * JUMP_LIMIT / OUTLIER_LIMIT))
    offsets, limit = (rows - level[:, None]) / unit, limit[:, None]
    # An outlier as brief as a QRS complex may be a real beat, so it is clipped and not removed.
    outliers = neighbours(count((jnp.abs(offsets) > limit) & row_valid), 1).sum(0)[:, None]
    is_brief = outliers < BRIEF_SECONDS * grid.fs
    offsets = jnp.where(is_brief, jnp.clip(offsets, -limit, limit), _hampel(offsets, limit))
    samples = smooth_level[:, None] + offsets
    jumps = jnp.repeat(level - unit * smooth_level, width)
    return Suppressed(samples.ravel()[: grid.length], jumps[: grid.length], height)


def without_spikes(signal: Float[Array, " n"], valid: Bool[Array, " n"], grid: Grid) -> Array:
    """Replace glitches and pacing spikes, which are narrower than any QRS, by interpolation."""
    if grid.fs < 100:  # at such a low sampling rate, a QRS complex may be a single sample
        return signal
    lag = round(grid.fs / CORE_RATE)
    padded = _mirrored(jnp.where(valid, signal, 0), 2 * lag)
    far, before, _, after, beyond = (padded[k * lag :][: signal.size] for k in range(5))
    padded_valid = _mirrored(valid, lag)
    interpolated = before / 2 + after / 2
    # Use the side that varies less, so that two nearby glitches do not mask each other.
    variation = jnp.abs(after - before) + 2 * jnp.minimum(abs(before - far), abs(after - beyond))
    stands_out = jnp.abs(signal - interpolated) > SPIKE_RATIO * variation
    is_spike = stands_out & padded_valid[2 * lag :] & padded_valid[: -2 * lag]
    return jnp.where(is_spike, interpolated, signal)


def _mirrored(x: Array, margin: int) -> Array:
    return jnp.concatenate([x[1 : margin + 1][::-1], x, x[-margin - 1 : -1][::-1]])


def _hampel(x: Array, limit: Array) -> Array:
    """Apply Hampel's redescending function: x up to the limit, then falling to 0 at twice that."""
    return jnp.clip(x, -limit, limit) * jnp.clip(2 - jnp.abs(x) / limit, 0, 1)
