"""Detection of samples that the recorder produced: flat lines, saturation and calibration pulses.

A "rail" is the highest or lowest value of a lead, at which a saturated amplifier stays.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import Grid, neighbours, segments
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import count

FLAT_SECONDS = 1.0  # a lead that is constant for this long is flat
RAIL_SECONDS = 0.02  # the shortest stay at a rail that counts as saturation
MIN_RAIL_SECONDS = 0.1  # the least total duration of such stays in a window
CLIPPED_SECONDS = 0.04  # the margin that is marked to each side of a clipped sample
# A clipped wave reaches the rail steeply: by this fraction of the lead's range within this time.
STEEP_FRACTION, STEEP_SECONDS = 0.04, 0.006
# A square pulse has an edge of at most EDGE_SECONDS, and is level for LEVEL_SECONDS on both sides
# of it. No QRS complex is that steep and then that flat.
EDGE_SECONDS, LEVEL_SECONDS = 0.016, 0.06
MIN_STEP = 0.3  # the least height of such an edge, as a fraction of the lead's range
MAX_DRIFT = 0.05  # the most that the level parts may vary, as a fraction of the edge's height
PULSE_SECONDS = 1.0  # the margin that is marked to each side of a pulse's edges


def recorder_faults(signal: Float[Array, " n"], grid: Grid) -> Bool[Array, " n"]:
    """Mark the samples at which a lead is flat, saturated or clipped, or shows square pulses."""
    finite = jnp.isfinite(signal)
    top = jnp.max(signal, where=finite, initial=-jnp.inf)
    bottom = jnp.min(signal, where=finite, initial=jnp.inf)
    changes, extreme = signal[1:] != signal[:-1], (signal == top) | (signal == bottom)
    # Two cheap tests rule out most leads. A flat stretch must cover a whole segment of half its
    # length, and a saturated lead must have enough samples at its extremes.
    may_be_constant = segments(~changes, int(FLAT_SECONDS * grid.fs / 2)).all(-1).any()
    may_be_constant |= count(extreme) >= MIN_RAIL_SECONDS * grid.fs
    constant = if_needed(may_be_constant, partial(_flat_or_at_rail, fs=grid.fs), changes, extreme)
    clipped = _clipped(signal, top, bottom, grid)
    return constant | clipped | _square_pulses(signal, top - bottom, grid)


def _flat_or_at_rail(
    changes: Bool[Array, " steps"], extreme: Bool[Array, " n"], fs: float
) -> Array:
    time = jnp.arange(extreme.size)
    # For each sample, the first and the last index of its run of equal values.
    first = lax.cummax(jnp.where(jnp.append(True, changes), time, 0))
    last = lax.cummin(jnp.where(jnp.append(changes, True), time, time.size), reverse=True)
    at_rail = extreme & (last - first >= RAIL_SECONDS * fs)
    at_rail &= at_rail.sum() >= MIN_RAIL_SECONDS * fs
    return at_rail | (last - first + 1 >= FLAT_SECONDS * fs)


def _clipped(
    signal: Float[Array, " n"], top: Array, bottom: Array, grid: Grid
) -> Bool[Array, " n"]:
    """Mark the samples around waves that repeatedly rise steeply to one extreme and stay there."""
    lag, reach = (max(round(seconds * grid.fs), 1) for seconds in (STEEP_SECONDS, CLIPPED_SECONDS))
    at_rail = signal == jnp.stack([top, bottom])[:, None]
    steep = jnp.abs(signal - jnp.roll(signal, lag)) > STEEP_FRACTION * (top - bottom)
    stays = at_rail & jnp.roll(at_rail, 1, -1)
    is_rail = (count(at_rail & ~stays & steep) >= 3) & (count(stays) >= 3)

    def widened(clipped: Array) -> Array:
        return lax.reduce_window(clipped, False, lax.bitwise_or, (2 * reach + 1,), (1,), "SAME")

    return if_needed(is_rail, widened, (at_rail & is_rail[:, None]).any(0))


def _square_pulses(
    signal: Float[Array, " n"], signal_range: Array, grid: Grid
) -> Bool[Array, " n"]:
    """Mark the samples that are near both a rising and a falling edge of a square pulse."""
    edge, hold = (max(round(s * grid.fs), 1) for s in (EDGE_SECONDS, LEVEL_SECONDS / 3))
    drift = sum(jnp.abs(jnp.roll(signal, k * hold) - signal) for k in (1, 2, 3)) / 3
    step = jnp.pad(signal[edge:] - signal[:-edge], (0, edge))
    drift = jnp.maximum(drift, jnp.roll(drift, -edge - 3 * hold))
    is_edge = jnp.abs(step) > jnp.maximum(MIN_STEP * signal_range, drift / MAX_DRIFT)

    def near(edges: Array) -> Array:
        return neighbours(segments(edges, width).any(-1), 4).any(0)

    width = round(PULSE_SECONDS * grid.fs / 4)
    return jnp.repeat(near(is_edge & (step > 0)) & near(is_edge & (step < 0)), width)[: signal.size]
