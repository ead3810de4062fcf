"""A check that the leads of a record have the same beats, as leads from one heart must."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.beats.evidence import CERTAIN, THRESHOLD
from ecgjax.conditioning.baseline import nonzero

REACH = 2  # frames by which the time of one beat may differ between leads
ABSENT = 0.15  # the probability below which a lead has no beat
# Two leads differ if each has at least MIN_BEATS certain beats that the other lacks, and those are
# at least MIN_SHARE of its certain beats.
MIN_BEATS, MIN_SHARE = 4, 0.4
MIN_CLEAR = 0.7  # a lead is compared only if this fraction of its detected beats is certain
# A lead matches the record if the fractions of beats that each lacks sum to at most this.
MAX_MISMATCH = 0.15


class Sharing(NamedTuple):
    leads_differ: Bool[Array, ""]  # whether two leads each have clear beats that the other lacks
    is_mixed: Bool[Array, ""]  # whether they differ and the record's beats match neither lead


def compare(
    probability: Float[Array, "leads frames"],
    visible: Bool[Array, "leads frames"],
    of_record: Float[Array, " frames"],
) -> Sharing:
    """Compare the beats of the leads with each other and with those of the record.

    `probability` is that of a beat in each lead, and `of_record` is the result of the leads' vote.

    A beat can be faint in one lead, so it is normal for one lead to lack beats that another shows.
    Two leads therefore differ only if each has beats that the other lacks.
    """
    rows = jnp.vstack([probability, of_record])
    visible = jnp.vstack([visible, visible.any(0)])
    nearby = lax.reduce_window(rows, 0.0, lax.max, (1, 2 * REACH + 1), (1, 1), "SAME")
    peaks = jnp.where(visible & (rows == nearby), rows, 0)
    certain, possible = peaks > CERTAIN, peaks > THRESHOLD
    is_clear = (certain.sum(-1) >= MIN_CLEAR * possible.sum(-1))[:-1]

    beats = jnp.vstack([certain[:-1], possible[-1]]).astype(rows.dtype)
    lacks = visible & jnp.vstack([nearby[:-1] < ABSENT, nearby[-1] <= THRESHOLD])
    missing = beats @ lacks.T  # [i, j] counts the beats of lead i that lead j lacks
    share = missing / nonzero(beats @ visible.T)
    has_own = ((missing >= MIN_BEATS) & (share >= MIN_SHARE))[:-1, :-1] & is_clear[:, None]
    differs = (has_own & has_own.T).any(-1)
    matches_record = share[:-1, -1] + share[-1, :-1] <= MAX_MISMATCH
    return Sharing(differs.any(), differs.any() & ~(differs & matches_record).any())
