"""Marking the waves of one window: each lead's odds, helped by the others', become places."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax import learned
from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.methods import bank, quality
from ecgjax.methods.base import Window
from ecgjax.model import boundaries
from ecgjax.model.boundaries import WAVE_OF, WAVES, Odds

TRUSTED = 0.5
AGREE_SECONDS = 0.016  # how far a mark differs from lead to lead


def features(leads: quality.Filtered) -> Float[Array, "leads frames inputs"]:
    parts, estimates = leads
    return jax.vmap(boundaries.features)(parts, estimates, parts.seen[:, -bank.CLUES :])


def mark(
    leads: quality.Filtered, window: Window, trust: Float[Array, "leads n"], grid: Grid
) -> Float[Array, "leads slots marks"]:
    """In the window's samples; NaN for a wave that is absent, cut off or not to be trusted."""
    network, beats = learned.shipped("boundaries")["marks"], window.beats
    rows = boundaries.rows_of(beats.position / grid.stride, beats.used)
    odds = jax.vmap(lambda seen: boundaries.weigh(network, seen, rows))(features(leads))
    trusted = beats.used & (trust[:, beats.peak] >= TRUSTED)
    if len(trust) > 1:
        odds = _together(odds, trusted, rows)
    seconds = jnp.exp(odds.places) @ rows.seconds
    marks = (rows.position[:, None] + CORE_RATE * seconds) * grid.stride
    present = (odds.present > 0) & _whole(marks, trust > 0, grid)
    present &= (trusted & present[..., WAVES.index("qrs")])[..., None]
    return jnp.where(present[..., WAVE_OF], marks, jnp.nan)


def _together(odds: Odds, trusted: Bool[Array, "leads slots"], rows: Rows) -> Odds:
    """What the other leads say is a prior for each. A mean of chances bears one that is wrong."""
    others = 1 - np.eye(len(trusted))

    def mean_of_others(weight: Array, chances: Array) -> Array:
        total = jnp.tensordot(others, weight * chances, 1)
        return total / nonzero(jnp.tensordot(others, weight, 1))

    chance, trusted = jax.nn.sigmoid(odds.present), trusted[..., None].astype(odds.present.dtype)
    blur = np.exp(-(((rows.seconds[:, None] - rows.seconds) / AGREE_SECONDS) ** 2) / 2)
    where = mean_of_others((trusted * chance)[..., WAVE_OF, None], jnp.exp(odds.places)) @ blur
    # The others count as up to three leads, and a lead itself as one.
    say = jnp.minimum(jnp.tensordot(others, trusted, 1), 3)
    chance = (chance + say * mean_of_others(trusted, chance)) / (1 + say)
    return Odds(jax.nn.log_softmax(odds.places + jnp.log(where + 0.01)), chance - 0.5)


def _whole(
    marks: Float[Array, "leads slots marks"], recorded: Bool[Array, "leads n"], grid: Grid
) -> Bool[Array, "leads slots waves"]:
    """Whether each wave lies clear of the window's ends, of gaps and of the recorder's rails."""
    lost = jnp.cumsum(~jax.vmap(grid.at_frames)(recorded), -1)
    lost = jnp.pad(lost, ((0, 0), (1, 0)), constant_values=-1)  # the time before the window
    frames = jnp.floor(marks / (grid.stride * FRAME)).astype(int) + 1
    starts, ends = (np.searchsorted(WAVE_OF, range(len(WAVES)), side) for side in ("left", "right"))
    count = jax.vmap(lambda lost, at: lost.take(at, mode="clip"))
    return count(lost, frames[..., starts] - 1) == count(lost, frames[..., ends - 1])
