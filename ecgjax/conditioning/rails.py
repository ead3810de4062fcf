"""Where a lead shows the recorder and not the heart."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import Grid, neighbours, segments
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import count

FLAT_SECONDS = 1.0
RAIL_SECONDS, MIN_RAIL_SECONDS = 0.02, 0.1  # at a time, and in all
CLIPPED_SECONDS = 0.04  # to each side of a sample whose wave was cut off
STEEP_SECONDS, STEEP = 0.006, 0.04  # a cut wave falls by this share of the range in this time
EDGE_SECONDS, LEVEL_SECONDS = 0.016, 0.06  # of a square pulse; no QRS is as steep and then as flat
MIN_STEP, MAX_DRIFT = 0.3, 0.05  # of the range, and of the step
PULSE_SECONDS = 1.0  # to each side of its edges


def stuck(signal: Float[Array, " n"], grid: Grid) -> Bool[Array, " n"]:
    """Where the lead is flat, rests at its highest or lowest value, or shows a test wave."""
    finite = jnp.isfinite(signal)
    top = jnp.max(signal, where=finite, initial=-jnp.inf)
    bottom = jnp.min(signal, where=finite, initial=jnp.inf)
    moves, extreme = signal[1:] != signal[:-1], (signal == top) | (signal == bottom)
    # Few leads can be either: a flat stretch would cover a whole segment of half its length.
    may_rest = segments(~moves, int(FLAT_SECONDS * grid.fs / 2)).all(-1).any()
    may_rest |= count(extreme) >= MIN_RAIL_SECONDS * grid.fs
    resting = if_needed(may_rest, partial(_resting, fs=grid.fs), moves, extreme)
    return resting | _clipped(signal, top, bottom, grid) | _square(signal, top - bottom, grid)


def _resting(moves: Bool[Array, " steps"], extreme: Bool[Array, " n"], fs: float) -> Array:
    time = jnp.arange(extreme.size)
    first = lax.cummax(jnp.where(jnp.append(True, moves), time, 0))
    last = lax.cummin(jnp.where(jnp.append(moves, True), time, time.size), reverse=True)
    at_rail = extreme & (last - first >= RAIL_SECONDS * fs)
    at_rail &= at_rail.sum() >= MIN_RAIL_SECONDS * fs
    return at_rail | (last - first + 1 >= FLAT_SECONDS * fs)


def _clipped(
    signal: Float[Array, " n"], top: Array, bottom: Array, grid: Grid
) -> Bool[Array, " n"]:
    """Around waves that reach the same extreme value time after time, steeply, and stay there."""
    lag, reach = (max(round(seconds * grid.fs), 1) for seconds in (STEEP_SECONDS, CLIPPED_SECONDS))
    at_rail = signal == jnp.stack([top, bottom])[:, None]
    steep = jnp.abs(signal - jnp.roll(signal, lag)) > STEEP * (top - bottom)
    stays = at_rail & jnp.roll(at_rail, 1, -1)
    is_rail = (count(at_rail & ~stays & steep) >= 3) & (count(stays) >= 3)

    def widened(cut: Array) -> Array:
        return lax.reduce_window(cut, False, lax.bitwise_or, (2 * reach + 1,), (1,), "SAME")

    return if_needed(is_rail, widened, (at_rail & is_rail[:, None]).any(0))


def _square(signal: Float[Array, " n"], swing: Array, grid: Grid) -> Bool[Array, " n"]:
    """Around pulses that step up from one level and down from another, as a calibration does."""
    edge, hold = (max(round(s * grid.fs), 1) for s in (EDGE_SECONDS, LEVEL_SECONDS / 3))
    drift = sum(jnp.abs(jnp.roll(signal, k * hold) - signal) for k in (1, 2, 3)) / 3
    step = jnp.pad(signal[edge:] - signal[:-edge], (0, edge))
    drift = jnp.maximum(drift, jnp.roll(drift, -edge - 3 * hold))
    is_edge = jnp.abs(step) > jnp.maximum(MIN_STEP * swing, drift / MAX_DRIFT)

    def near(edges: Array) -> Array:
        return neighbours(segments(edges, width).any(-1), 4).any(0)

    width = round(PULSE_SECONDS * grid.fs / 4)
    return jnp.repeat(near(is_edge & (step > 0)) & near(is_edge & (step < 0)), width)[: signal.size]
