"""Where each beat's waves start, peak and end, and whether it has them at all.

A U-Net scores every instant for every mark. Around one beat, those scores are the logarithm of a
distribution over the mark's place.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning import bands
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, segments
from ecgjax.execution.vectors import irfft
from ecgjax.learned import gains
from ecgjax.learned.unet import Weights, unet
from ecgjax.model import kinds

# Each mark, and the seconds from the R peak between which it is looked for.
REACH = {
    "p_on": (-0.5, -0.03),
    "p_peak": (-0.5, -0.02),
    "p_off": (-0.5, 0.0),
    "qrs_on": (-0.25, 0.02),
    "qrs_off": (-0.02, 0.25),
    "t_on": (0.0, 0.87),
    "t_peak": (0.05, 0.87),
    "t_off": (0.1, 0.87),
}
MARKS, WAVES = tuple(REACH), ("p", "qrs", "t")
WAVE_OF = np.array([WAVES.index(mark.split("_")[0]) for mark in MARKS], np.int32)
SPAN = (0.5, 0.875)
CLEAR_SECONDS = 0.05  # of the beats before and after
NOWHERE = -1e4
TRAITS = 8  # outputs that describe a beat to `kinds`. The first say whether it has each wave.


class Seen(NamedTuple):
    """What the networks are shown of one lead."""

    features: Float[Array, "frames inputs"]
    shapes: Float[Array, "slots width"]  # of each QRS


class Odds(NamedTuple):
    places: Float[Array, "*leads slots marks width"]  # log-probabilities, along `rows.seconds`
    present: Float[Array, "*leads slots waves"]  # log-odds
    odd: Float[Array, "*leads slots"]  # log-odds that the beat is not of the usual shape


def rows_of(position: Float[Array, " slots"], used: Bool[Array, " slots"]) -> Rows:
    """From the beats' places in core samples."""
    return Rows(position, used, CORE_RATE, SPAN)


def seen(
    parts: gains.Parts,
    estimate: gains.Estimate,
    clues: Float[Array, "clues frames"],
    rows: Rows,
    grid: Grid,
) -> Seen:
    """The clean signal and its derivative, its template, what was removed, and the beats."""
    rest, template = (bands.join(x.slow.sum(0), x.fast.sum(0)) for x in parts[:2])
    clean, template, removed = irfft(
        jnp.stack([estimate.core, template, template + rest - estimate.core])
    )
    waves = clean, 3 * (jnp.roll(clean, -1) - jnp.roll(clean, 1)), template, removed
    # A P wave is a tenth of the QRS, and must not be lost beside it.
    compressed = (segments(x * jax.lax.rsqrt(jnp.sqrt(0.03 + x**2)), FRAME) for x in waves)
    beats = jnp.zeros(grid.core).at[_nearest(rows)].add(2.0 * rows.used, mode="drop")
    deviation = gains.log_power(estimate.variance)[:, None]
    features = jnp.hstack([*compressed, clues.T, deviation, segments(beats, FRAME)])
    return Seen(features[: grid.filled_frames], kinds.shapes_of(clean, rows))


def weigh(networks: Mapping[str, Weights], lead: Seen, rows: Rows) -> Odds:
    traits, scores = jnp.split(2 * unet(networks["marks"], lead.features), [TRAITS], -1)
    scores = jax.vmap(rows.slice, out_axes=1)(scores.reshape(-1, len(MARKS)).T)
    traits = traits[jnp.clip(_nearest(rows) // FRAME, 0, len(traits) - 1)]

    seconds, (first, last) = rows.seconds, np.array([*REACH.values()]).T[..., None]
    since, until = (x[:, None, None] - CLEAR_SECONDS for x in rows.intervals())
    near = (seconds >= first) & (seconds <= last) & (seconds > -since) & (seconds < until)
    places = jax.nn.log_softmax(jnp.where(near, scores, NOWHERE))
    odd = kinds.odd(networks["kinds"], lead.shapes, 2 * jnp.tanh(traits / 6), rows)
    return Odds(places, traits[:, : len(WAVES)], odd)


def means(odds: Odds, rows: Rows) -> Float[Array, "*leads slots marks"]:
    """Each mark's expected place, in core samples."""
    return _nearest(rows)[:, None] + CORE_RATE * (jnp.exp(odds.places) @ rows.seconds)


def _nearest(rows: Rows) -> Int[Array, " slots"]:
    """The core sample on which each row is centred."""
    return jnp.round(rows.position).astype(int)
