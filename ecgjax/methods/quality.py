"""How far each sample can be read. A small network judges what `bank` saw and what it removed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax import learned
from ecgjax.conditioning import bands
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.vectors import count
from ecgjax.learned import gains
from ecgjax.learned.unet import Weights, unet
from ecgjax.methods import bank
from ecgjax.methods.base import Window

PATCH = 2  # frames that the network takes in as one step, and gives one value for
FLAT_SECONDS = 1.0
RAIL_SECONDS, LEAST_RAIL_SECONDS = 0.02, 0.1  # at a time, and in all
CLIPPED_SECONDS = 0.04  # to each side of a sample whose wave was cut off
STEEP_SECONDS, STEEP = 0.006, 0.04  # a cut wave falls by this share of the range in this time


def judge(
    fitted: bank.Fitted, window: Window, signals: Float[Array, "leads n"], grid: Grid
) -> Float[Array, "leads n"]:
    network = learned.shipped("quality")["judge"]
    odds = jax.vmap(lambda seen: log_odds(network, seen))(features(fitted, window, grid))
    trust = bands.between_frames(jnp.repeat(jax.nn.sigmoid(odds), PATCH, -1), grid.size)
    stuck = jax.vmap(lambda signal: _stuck(signal, grid))(signals)
    return jnp.where(window.valid & ~stuck, jnp.clip(trust[:, : grid.length], 0, 1), 0)


def features(fitted: bank.Fitted, window: Window, grid: Grid) -> Float[Array, "leads steps inputs"]:
    networks = learned.shipped("bank")
    split = bank.splitter(networks["pairs"], window.beats, grid)

    def lead(*lead: Any) -> tuple[Array, Array, Array]:
        parts = split(*lead)
        estimate = gains.update(gains.NEUTRAL, networks["gains"], parts, grid)
        return estimate.signal(grid), estimate.variance_by_sample(grid), parts.seen

    signal, variance, seen = jax.vmap(lead)(fitted, window.samples, window.valid, window.usable)
    measured = (window.samples - fitted.hum) / fitted.size[:, None]
    powers = jnp.stack([signal**2, (measured - signal) ** 2, variance], 1)
    powers = jnp.pad(powers * window.valid[:, None], ((0, 0), (0, 0), (0, grid.size - grid.length)))
    heard = gains.loudness(bands.frame_means(powers, grid))
    both = jnp.concatenate([seen, heard], 1)
    return both.mT.reshape(len(both), both.shape[-1] // PATCH, -1)


def log_odds(network: Weights, features: Float[Array, "steps inputs"]) -> Float[Array, " steps"]:
    return 2 * unet(network, features)[:, 0]


def _stuck(signal: Float[Array, " n"], grid: Grid) -> Bool[Array, " n"]:
    """Where the lead is flat, or rests at its highest or lowest value."""
    time, finite = jnp.arange(signal.size), jnp.isfinite(signal)
    moves = signal[1:] != signal[:-1]
    first = lax.cummax(jnp.where(jnp.append(True, moves), time, 0))
    last = lax.cummin(jnp.where(jnp.append(moves, True), time, signal.size), reverse=True)
    top = jnp.max(signal, where=finite, initial=-jnp.inf)
    bottom = jnp.min(signal, where=finite, initial=jnp.inf)
    at_rail = ((signal == top) | (signal == bottom)) & (last - first >= RAIL_SECONDS * grid.fs)
    at_rail &= at_rail.sum() >= LEAST_RAIL_SECONDS * grid.fs
    return (
        at_rail | _clipped(signal, top, bottom, grid) | (last - first + 1 >= FLAT_SECONDS * grid.fs)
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
