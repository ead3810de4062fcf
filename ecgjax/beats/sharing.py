"""Whether the leads of a record share their beats, as the leads of one heart must."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.beats.evidence import CERTAIN, THRESHOLD
from ecgjax.conditioning.baseline import nonzero

REACH = 2  # frames by which the marks of one beat may differ between leads
ABSENT = 0.15  # the probability below which a lead has no beat
MIN_BEATS = 4  # that each of two leads must have and the other lack, for them to differ
MIN_SHARE = 0.4  # the share of a lead's certain beats that the other lead must lack
MIN_CLEAR = 0.7  # of a lead's possible beats that must be certain, for it to be compared
MAX_MISMATCH = 0.15  # between a lead's beats and the record's, for those to be that lead's


class Sharing(NamedTuple):
    leads_differ: Bool[Array, ""]  # whether two leads each have clear beats that the other lacks
    is_mixed: Bool[Array, ""]  # whether the record's beats are then those of neither


def compare(
    probability: Float[Array, "leads frames"],
    visible: Bool[Array, "leads frames"],
    of_record: Float[Array, " frames"],
) -> Sharing:
    """From the probability of a beat in each lead, and in the record as the leads have voted.

    One lead may well lack beats that another shows, since a beat can be faint in it. So two leads
    differ only if each has beats that the other lacks.
    """
    rows = jnp.vstack([probability, of_record])
    visible = jnp.vstack([visible, visible.any(0)])
    nearby = lax.reduce_window(rows, 0.0, lax.max, (1, 2 * REACH + 1), (1, 1), "SAME")
    peaks = jnp.where(visible & (rows == nearby), rows, 0)
    certain, possible = peaks > CERTAIN, peaks > THRESHOLD
    is_clear = (certain.sum(-1) >= MIN_CLEAR * possible.sum(-1))[:-1]

    beats = jnp.vstack([certain[:-1], possible[-1]]).astype(rows.dtype)
    lacks = visible & jnp.vstack([nearby[:-1] < ABSENT, nearby[-1] <= THRESHOLD])
    lacking = beats @ lacks.T  # of the row's beats, in the column's lead
    share = lacking / nonzero(beats @ visible.T)
    has_own = ((lacking >= MIN_BEATS) & (share >= MIN_SHARE))[:-1, :-1] & is_clear[:, None]
    differs = (has_own & has_own.T).any(-1)
    matches_record = share[:-1, -1] + share[-1, :-1] <= MAX_MISMATCH
    return Sharing(differs.any(), differs.any() & ~(differs & matches_record).any())
