"""Which leads of a record the detector reads, and how their evidence is combined."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ecgjax.beats.evidence import THRESHOLD
from ecgjax.conditioning.baseline import Conditioned, nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, segments
from ecgjax.execution.vectors import count

VOTERS = 4  # of a record's leads
STILL, SATURATED = 1e-3, 2  # typical amplitudes: from frame to frame, and as a second's mean
STEEP_SECONDS = 0.1
# A lead may have beats of its own if its steep slopes stand out by this factor, and their times
# correlate less than this with those of the voters.
MIN_CONTRAST, MAX_CORRELATION = 2.5, 0.3


class Choice(NamedTuple):
    voters: Int[Array, " voters"]
    outlier: Int[Array, ""]  # the other lead that is most likely to have beats of its own
    has_outlier: Bool[Array, ""]


def voted(
    log_odds: Array, match: Array, live: Bool[Array, "leads core"], visible: Array
) -> tuple[Array, Array]:
    """A lead that is sure of its beats outvotes one that is unsure, flat or missing.

    It may vote for a beat anywhere, but against one only as far as it could have seen it.
    """
    probability = live * jax.nn.sigmoid(log_odds)
    if len(probability) == 1:
        return probability[0], live[0] * match[0]
    confidence = (probability**2).sum(-1) / (probability.sum(-1) + 1)
    votes = live * (confidence[:, None] ** 4 + 1e-6) * jnp.clip(probability / THRESHOLD, visible, 1)
    votes /= nonzero(votes.sum(0))
    return (votes * probability).sum(0), (votes * match).sum(0)


def visibility(lead: Conditioned, grid: Grid) -> Float[Array, " frames"]:
    """Near one, but for the seconds in which the lead is flat or its amplifier is saturated."""
    level = grid.at_frames(lead.samples)
    recorded = level + grid.at_frames(lead.baseline) / nonzero(lead.scale)
    moves = jnp.abs(recorded - jnp.roll(recorded, 1)) > STILL
    second = CORE_RATE // FRAME
    both = jnp.stack([moves, jnp.abs(level)]) / second
    moving, excursion = lax.reduce_window(both, 0.0, lax.add, (1, second), (1, 1), "SAME")
    return jnp.minimum(2 * moving, 1) ** 2 / (1 + (excursion / SATURATED) ** 4)


def choose(leads: Conditioned, grid: Grid) -> Choice:
    """The voters are the leads whose steep slopes stand out and coincide with the others'."""
    lag = max(round(grid.fs / 50), 1)  # a cycle of the mains
    slopes = jnp.abs(leads.samples[:, lag:] - leads.samples[:, :-lag])
    slopes = jnp.where(leads.valid[:, lag:] & leads.valid[:, :-lag], slopes, 0)
    steepest = segments(slopes, round(STEEP_SECONDS * grid.fs)).max(-1)
    envelopes = steepest - steepest.mean(-1, keepdims=True)
    envelopes /= nonzero(jnp.linalg.norm(envelopes, axis=-1, keepdims=True))
    agreement = envelopes @ envelopes.sum(0) - (envelopes**2).sum(-1)
    # Where only one lead has beats, none agrees with it.
    stretches = segments(steepest, round(2 / STEEP_SECONDS))
    contrast = jnp.clip(stretches.max(-1) / (stretches.mean(-1) + 0.01), 1, 5)
    log_contrast = jnp.log(contrast).mean(-1)
    merit = jnp.where(leads.scale > 0, agreement + log_contrast, -jnp.inf)
    # Leads from paper are each there for a part of the time, and every part needs a voter.
    present = segments(leads.valid, round(STEEP_SECONDS * grid.fs)).all(-1)
    leader = jnp.where(present, merit[:, None], -jnp.inf).argmax(0)
    leading = count(present & (leader == np.arange(len(merit))[:, None]))
    best = lax.top_k(merit + 100 * (leading * STEEP_SECONDS > 0.5), VOTERS)[1]

    of_voters = envelopes[best].sum(0)
    correlation = envelopes @ of_voters / nonzero(jnp.linalg.norm(of_voters))
    may_differ = (correlation < MAX_CORRELATION) & (log_contrast > np.log(MIN_CONTRAST))
    may_differ &= (leads.scale > 0) & (np.arange(len(merit)) != best[:, None]).all(0)
    return Choice(best, jnp.where(may_differ, log_contrast, 0).argmax(), may_differ.any())
