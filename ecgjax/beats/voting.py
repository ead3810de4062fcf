"""The choice of the leads that the detector reads (the voters), and their weighted vote."""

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

VOTERS = 4  # the most leads of a record that the detector reads
MIN_CHANGE = 1e-3  # typical amplitudes; a lead that changes less from frame to frame is flat
SATURATED_LEVEL = 2  # typical amplitudes; a larger mean magnitude over a second suggests saturation
BLOCK_SECONDS = 0.1  # a lead's slope envelope is its steepest slope in each block of this length
# A lead may have other beats than the voters if the peaks of its slope envelope exceed the mean by
# the factor MIN_CONTRAST, and the envelope correlates with theirs by less than MAX_CORRELATION.
MIN_CONTRAST, MAX_CORRELATION = 2.5, 0.3


class Choice(NamedTuple):
    voters: Int[Array, " voters"]
    outlier: Int[Array, ""]  # the non-voting lead that is most likely to have different beats
    has_outlier: Bool[Array, ""]


def voted(
    log_odds: Array, match: Array, live: Bool[Array, "leads core"], visible: Array
) -> tuple[Array, Array]:
    """Return weighted means over the leads of the beat probability and the matched filter's output.

    A lead whose beats are certain has far more weight than an uncertain one, and a flat or missing
    lead (`live` is false) has none. A lead that shows a beat always has its full weight there.
    Where it shows none, its weight is scaled by `visible`, because it may have been unable to
    record one.
    """
    probability = live * jax.nn.sigmoid(log_odds)
    if len(probability) == 1:
        return probability[0], live[0] * match[0]
    confidence = (probability**2).sum(-1) / (probability.sum(-1) + 1)
    votes = live * (confidence[:, None] ** 4 + 1e-6) * jnp.clip(probability / THRESHOLD, visible, 1)
    votes /= nonzero(votes.sum(0))
    return (votes * probability).sum(0), (votes * match).sum(0)


def visibility(lead: Conditioned, grid: Grid) -> Float[Array, " frames"]:
    """Return a weight for each frame: near 0 where the lead is flat or saturated, else near 1."""
    level = grid.at_frames(lead.samples)
    recorded = level + grid.at_frames(lead.baseline) / nonzero(lead.scale)
    changes = jnp.abs(recorded - jnp.roll(recorded, 1)) > MIN_CHANGE
    second = CORE_RATE // FRAME
    both = jnp.stack([changes, jnp.abs(level)]) / second
    changing, excursion = lax.reduce_window(both, 0.0, lax.add, (1, second), (1, 1), "SAME")
    return jnp.minimum(2 * changing, 1) ** 2 / (1 + (excursion / SATURATED_LEVEL) ** 4)


def choose(leads: Conditioned, grid: Grid) -> Choice:
    """Choose as voters the leads whose steep slopes are distinct and coincide with the others'."""
    lag = max(round(grid.fs / 50), 1)  # one cycle of 50 Hz mains, which then cancels
    slopes = jnp.abs(leads.samples[:, lag:] - leads.samples[:, :-lag])
    slopes = jnp.where(leads.valid[:, lag:] & leads.valid[:, :-lag], slopes, 0)
    steepest = segments(slopes, round(BLOCK_SECONDS * grid.fs)).max(-1)
    envelopes = steepest - steepest.mean(-1, keepdims=True)
    envelopes /= nonzero(jnp.linalg.norm(envelopes, axis=-1, keepdims=True))
    agreement = envelopes @ envelopes.sum(0) - (envelopes**2).sum(-1)
    # Also reward distinct peaks. If only one lead shows beats, agreement cannot identify it.
    stretches = segments(steepest, round(2 / BLOCK_SECONDS))
    contrast = jnp.clip(stretches.max(-1) / (stretches.mean(-1) + 0.01), 1, 5)
    log_contrast = jnp.log(contrast).mean(-1)
    score = jnp.where(leads.scale > 0, agreement + log_contrast, -jnp.inf)
    # In an ECG digitised from paper, each lead covers only a part of the time, and every part needs
    # a voter. So prefer any lead that is the best one present for more than half a second.
    present = segments(leads.valid, round(BLOCK_SECONDS * grid.fs)).all(-1)
    leader = jnp.where(present, score[:, None], -jnp.inf).argmax(0)
    leading = count(present & (leader == np.arange(len(score))[:, None]))
    best = lax.top_k(score + 100 * (leading * BLOCK_SECONDS > 0.5), VOTERS)[1]

    of_voters = envelopes[best].sum(0)
    correlation = envelopes @ of_voters / nonzero(jnp.linalg.norm(of_voters))
    may_differ = (correlation < MAX_CORRELATION) & (log_contrast > np.log(MIN_CONTRAST))
    may_differ &= (leads.scale > 0) & (np.arange(len(score)) != best[:, None]).all(0)
    return Choice(best, jnp.where(may_differ, log_contrast, 0).argmax(), may_differ.any())
