"""How far each sample can be read. A small network judges what `bank` saw and what it removed."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax import learned
from ecgjax.conditioning import bands, rails
from ecgjax.conditioning.grid import Grid
from ecgjax.learned import gains
from ecgjax.learned.unet import Weights, unet
from ecgjax.methods import bank
from ecgjax.methods.base import Window

PATCH = 2  # frames that the network takes in as one step, and gives one value for


def judge(
    fitted: bank.Fitted, window: Window, signals: Float[Array, "leads n"], grid: Grid
) -> Float[Array, "leads n"]:
    network = learned.shipped("quality")["judge"]
    odds = jax.vmap(lambda seen: log_odds(network, seen))(features(fitted, window, grid))
    trust = bands.between_frames(jnp.repeat(jax.nn.sigmoid(odds), PATCH, -1), grid.size)
    stuck = jax.vmap(lambda signal: rails.stuck(signal, grid))(signals)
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
