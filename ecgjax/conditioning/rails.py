"""Where a lead shows the recorder and not the heart."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import Grid, neighbours, segments
from ecgjax.execution.vectors import count

FLAT_SECONDS = 1.0
RAIL_SECONDS, LEAST_RAIL_SECONDS = 0.02, 0.1  # at a time, and in all
CLIPPED_SECONDS = 0.04  # to each side of a sample whose wave was cut off
STEEP_SECONDS, STEEP = 0.006, 0.04  # a cut wave falls by this share of the range in this time
EDGE_SECONDS, LEVEL_SECONDS = 0.016, 0.06  # of a square pulse; no QRS is as steep and then as flat
LEAST_STEP, MOST_DRIFT = 0.3, 0.05  # of the range, and of the step
PULSE_SECONDS = 1.0  # to each side of its edges


def stuck(signal: Float[Array, " n"], grid: Grid) -> Bool[Array, " n"]:
    """Where the lead is flat, rests at its highest or lowest value, or shows a test wave."""
    time, finite = jnp.arange(signal.size), jnp.isfinite(signal)
    moves = signal[1:] != signal[:-1]
    first = lax.cummax(jnp.where(jnp.append(True, moves), time, 0))
    last = lax.cummin(jnp.where(jnp.append(moves, True), time, signal.size), reverse=True)
    top = jnp.max(signal, where=finite, initial=-jnp.inf)
    bottom = jnp.min(signal, where=finite, initial=jnp.inf)
    at_rail = ((signal == top) | (signal == bottom)) & (last - first >= RAIL_SECONDS * grid.fs)
    at_rail &= at_rail.sum() >= LEAST_RAIL_SECONDS * grid.fs
    flat = last - first + 1 >= FLAT_SECONDS * grid.fs
    return (
        flat | at_rail | _clipped(signal, top, bottom, grid) | _square(signal, top - bottom, grid)
    )


def _clipped(
    signal: Float[Array, " n"], top: Array, bottom: Array, grid: Grid
) -> Bool[Array, " n"]:
    """Around waves that reach the same extreme value time after time, steeply, and stay there."""
    lag, reach = (max(round(seconds * grid.fs), 1) for seconds in (STEEP_SECONDS, CLIPPED_SECONDS))
    at_rail = signal == jnp.stack([top, bottom])[:, None]
    steep = jnp.abs(signal - jnp.roll(signal, lag)) > STEEP * (top - bottom)
    stays = at_rail & jnp.roll(at_rail, 1, -1)
    is_rail = (count(at_rail & ~stays & steep) >= 3) & (count(stays) >= 3)
    cut = (at_rail & is_rail[:, None]).any(0)
    return lax.reduce_window(cut, False, lax.bitwise_or, (2 * reach + 1,), (1,), "SAME")


def _square(signal: Float[Array, " n"], swing: Array, grid: Grid) -> Bool[Array, " n"]:
    """Around pulses that step up from one level and down from another, as a calibration does."""
    edge, hold = (max(round(s * grid.fs), 1) for s in (EDGE_SECONDS, LEVEL_SECONDS / 3))
    drift = sum(jnp.abs(jnp.roll(signal, k * hold) - signal) for k in (1, 2, 3)) / 3
    step = jnp.pad(signal[edge:] - signal[:-edge], (0, edge))
    drift = jnp.maximum(drift, jnp.roll(drift, -edge - 3 * hold))
    is_edge = jnp.abs(step) > jnp.maximum(LEAST_STEP * swing, drift / MOST_DRIFT)

    def near(edges: Array) -> Array:
        return neighbours(segments(edges, width).any(-1), 4).any(0)

    width = round(PULSE_SECONDS * grid.fs / 4)
    return jnp.repeat(near(is_edge & (step > 0)) & near(is_edge & (step < 0)), width)[: signal.size]
