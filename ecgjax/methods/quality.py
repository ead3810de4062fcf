"""How far each sample can be read. A small network judges what `bank` saw and what it removed."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax import learned
from ecgjax.conditioning import bands
from ecgjax.conditioning.grid import Grid
from ecgjax.learned import gains
from ecgjax.learned.unet import Weights, unet
from ecgjax.methods import bank
from ecgjax.methods.base import Window

PATCH = 2  # frames that the network takes in as one step, and gives one value for
FLAT_SECONDS = 1.0
RAIL_SECONDS, LEAST_RAIL_SECONDS = 0.02, 0.1  # at a time, and in all


def judge(
    fitted: bank.Fitted, window: Window, signals: Float[Array, "leads n"], grid: Grid
) -> Float[Array, "leads n"]:
    network = learned.shipped("quality")["judge"]
    odds = jax.vmap(lambda seen: log_odds(network, seen))(features(fitted, window, grid))
    trust = bands.between_frames(jnp.repeat(jax.nn.sigmoid(odds), PATCH, -1), grid.size)
    stuck = jax.vmap(lambda signal: _stuck(signal, grid))(signals)
    return jnp.where(window.valid & ~stuck, jnp.clip(trust[:, : grid.length], 0, 1), 0)


def features(fitted: bank.Fitted, window: Window, grid: Grid) -> Float[Array, "leads steps inputs"]:
    signal, variance, seen = bank.estimate(
        learned.shipped("bank"), gains.NEUTRAL, fitted, window, grid
    )
    powers = jnp.stack([signal**2, (window.samples - fitted.hum - signal) ** 2, variance], 1)
    powers = jnp.pad(powers * window.valid[:, None], ((0, 0), (0, 0), (0, grid.size - grid.length)))
    heard = gains.loudness(bands.frame_means(powers, grid) / fitted.size[:, None, None] ** 2)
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
    return at_rail | (last - first + 1 >= FLAT_SECONDS * grid.fs)
