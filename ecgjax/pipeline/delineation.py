"""Marking the waves of one window: each lead's odds, helped by the others', become places."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.arrays import for_each
from ecgjax.execution.compiling import stage
from ecgjax.learned import Networks
from ecgjax.learned.unet import Weights
from ecgjax.methods import bank
from ecgjax.methods.base import Window
from ecgjax.model import boundaries
from ecgjax.model.boundaries import WAVE_OF, WAVES, Odds
from ecgjax.pipeline import quality
from ecgjax.pipeline.filtering import Fit, fit_apart
from ecgjax.pipeline.plan import Plan, Shared, Tile

LEAST_TRUST = 0.25
BEAT_SECONDS, LEAD_SECONDS = 0.25, 2.0  # to each side of a beat, over which trust is taken
QRS = WAVES.index("qrs")
AGREE_SECONDS = 0.016  # how far a mark differs from lead to lead
NETWORKS = (*quality.NETWORKS, "boundaries")


def delineate(plan: Plan, shared: Shared, tile: Tile) -> tuple[Array, Beats, Array]:
    """The marks, the beats and the quality."""
    model = fit_apart(plan, shared, tile)
    marks, trust = _delineate(plan.grid, shared.weights, (model, tile[0]))
    return marks, model.observed.beats, trust


@stage
def _delineate(
    grid: Grid, weights: dict[str, Networks], row: tuple[Fit, Array]
) -> tuple[Array, Array]:
    window, leads, trust = quality.judged(grid, weights, *jax.lax.stop_gradient(row))
    return mark(weights["boundaries"]["marks"], leads, window, trust, grid), trust


def features(leads: bank.Leads) -> Float[Array, "leads frames inputs"]:
    parts, estimates = leads
    return for_each(boundaries.features)(parts, estimates, parts.seen[:, -bank.CLUES :])


def mark(
    network: Weights, leads: bank.Leads, window: Window, trust: Float[Array, "leads n"], grid: Grid
) -> Float[Array, "leads slots marks"]:
    """In the window's samples; NaN for a wave that is absent, cut off or not to be trusted."""
    beats = window.beats
    rows = boundaries.rows_of(beats.position / grid.stride, beats.used)
    odds = for_each(lambda seen: boundaries.weigh(network, seen, rows))(features(leads))
    trust, valid = (jax.vmap(grid.at_frames)(x) for x in (trust, window.valid))
    trusted = beats.used & window.valid[:, beats.peak] & _trusted(trust, valid, rows)
    if len(trust) > 1:
        odds = _together(odds, trusted, rows)
    core = rows.position[:, None] + CORE_RATE * (jnp.exp(odds.places) @ rows.seconds)
    # A QRS whose tip is clipped still has its start and its end.
    readable = jnp.stack([valid if wave == "qrs" else trust > 0 for wave in WAVES], 1)
    present = (odds.present > 0) & for_each(_whole)(core / FRAME, readable)
    present &= (trusted & present[..., QRS])[..., None]
    return jnp.where(present[..., WAVE_OF], core * grid.stride, jnp.nan)


def _trusted(
    trust: Float[Array, "leads frames"], valid: Bool[Array, "leads frames"], rows: Rows
) -> Bool[Array, "leads slots"]:
    """A brief and shallow dip in a good lead is borne, since the beats around it fill in."""
    apart = jnp.abs(FRAME * np.arange(trust.shape[1])[:, None] - rows.position) / CORE_RATE
    beat, lead = (
        trust @ near / nonzero(valid @ near)
        for near in ((apart < reach).astype(trust.dtype) for reach in (BEAT_SECONDS, LEAD_SECONDS))
    )
    return (jnp.maximum(beat, lead) >= quality.TRUSTED) & (beat >= LEAST_TRUST)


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
    places = jax.nn.log_softmax(odds.places + jnp.log(where + 0.01))
    return Odds(places, jax.scipy.special.logit(jnp.clip(chance, 1e-6, 1 - 1e-6)))


def _whole(
    frames: Float[Array, "slots marks"], readable: Bool[Array, "waves frames"]
) -> Bool[Array, "slots waves"]:
    """Whether each wave lies clear of the window's ends and of what cannot be read."""
    starts, ends = (np.searchsorted(WAVE_OF, range(len(WAVES)), side) for side in ("left", "right"))
    first, last, time = (
        frames[:, starts, None],
        frames[:, ends - 1, None],
        jnp.arange(readable.shape[1]),
    )
    touched = (time > first - 1) & (time <= last)
    return (first[..., 0] > 0) & ~(touched & ~readable).any(-1)
