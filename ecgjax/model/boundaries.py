"""The networks that find where each beat's waves start, peak and end, and which are present.

A "mark" is one such point, for example the onset of P. A U-Net gives every instant a score for
every mark. Around each beat, a softmax of the scores is the distribution of the mark's position.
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

# The interval in which each mark is searched for, in seconds from the R peak.
SEARCH_SECONDS = {
    "p_on": (-0.5, -0.03),
    "p_peak": (-0.5, -0.02),
    "p_off": (-0.5, 0.0),
    "qrs_on": (-0.25, 0.02),
    "qrs_off": (-0.02, 0.25),
    "t_on": (0.0, 0.87),
    "t_peak": (0.05, 0.87),
    "t_off": (0.1, 0.87),
}
MARKS, WAVES = tuple(SEARCH_SECONDS), ("p", "qrs", "t")
# For each mark, the index of its wave in WAVES.
WAVE_OF = np.array([WAVES.index(mark.split("_")[0]) for mark in MARKS], np.int32)
SPAN = (0.5, 0.875)  # seconds before and after the R peak that cover all the searches
MARGIN_SECONDS = 0.05  # no mark is closer than this to the R peak of an adjacent beat
MASKED_SCORE = -1e4  # the score outside a mark's search interval, which gives a probability of zero
# The number of the U-Net's outputs that describe a whole beat, as features for `kinds`. The first
# three are also the log-odds that the beat has a P wave, a QRS complex and a T wave.
BEAT_FEATURES = 8


class Inputs(NamedTuple):
    """The inputs of the networks for one lead."""

    features: Float[Array, "frames inputs"]
    shapes: Float[Array, "slots width"]  # the waveform of each QRS, for `kinds`


class Predictions(NamedTuple):
    """The outputs of the networks."""

    # The log-probability that each mark lies at each time of `rows.seconds`.
    places: Float[Array, "*leads slots marks width"]
    present: Float[Array, "*leads slots waves"]  # log-odds that the beat has each wave
    odd: Float[Array, "*leads slots"]  # log-odds that the beat is not of the usual shape


def rows_of(position: Float[Array, " slots"], used: Bool[Array, " slots"]) -> Rows:
    """Return the rows to search for marks, from the beats' positions in core samples."""
    return Rows(position, used, CORE_RATE, SPAN)


def inputs(
    parts: gains.Parts,
    estimate: gains.Estimate,
    context: Float[Array, "context frames"],
    rows: Rows,
    grid: Grid,
) -> Inputs:
    """Build the inputs of the networks from the results of the default method on one lead.

    The features are the denoised signal, its derivative, its template, the part that was removed,
    the method's `context` features, the error variance and an impulse at each beat.
    """
    residual, template = (bands.join(x.slow.sum(0), x.fast.sum(0)) for x in parts[:2])
    clean, template, removed = irfft(
        jnp.stack([estimate.core, template, template + residual - estimate.core])
    )
    waves = clean, 3 * (jnp.roll(clean, -1) - jnp.roll(clean, 1)), template, removed
    # Compress large values, so that a P wave, at a tenth of the height of the QRS, stays visible.
    compressed = (segments(x * jax.lax.rsqrt(jnp.sqrt(0.03 + x**2)), FRAME) for x in waves)
    beats = jnp.zeros(grid.core).at[_nearest(rows)].add(2.0 * rows.used, mode="drop")
    log_variance = gains.log_power(estimate.variance)[:, None]
    features = jnp.hstack([*compressed, context.T, log_variance, segments(beats, FRAME)])
    return Inputs(features[: grid.filled_frames], kinds.shapes_of(clean, rows))


def predict(networks: Mapping[str, Weights], lead: Inputs, rows: Rows) -> Predictions:
    """Run both networks on one lead."""
    traits, scores = jnp.split(2 * unet(networks["marks"], lead.features), [BEAT_FEATURES], -1)
    scores = jax.vmap(rows.slice, out_axes=1)(scores.reshape(-1, len(MARKS)).T)
    traits = traits[jnp.clip(_nearest(rows) // FRAME, 0, len(traits) - 1)]

    seconds, (first, last) = rows.seconds, np.array([*SEARCH_SECONDS.values()]).T[..., None]
    since, until = (x[:, None, None] - MARGIN_SECONDS for x in rows.intervals())
    in_range = (seconds >= first) & (seconds <= last) & (seconds > -since) & (seconds < until)
    places = jax.nn.log_softmax(jnp.where(in_range, scores, MASKED_SCORE))
    odd = kinds.odd(networks["kinds"], lead.shapes, 2 * jnp.tanh(traits / 6), rows)
    return Predictions(places, traits[:, : len(WAVES)], odd)


def means(odds: Predictions, rows: Rows) -> Float[Array, "*leads slots marks"]:
    """Return each mark's expected position, in core samples."""
    return _nearest(rows)[:, None] + CORE_RATE * (jnp.exp(odds.places) @ rows.seconds)


def _nearest(rows: Rows) -> Int[Array, " slots"]:
    """Return the core sample nearest to each R peak."""
    return jnp.round(rows.position).astype(int)
