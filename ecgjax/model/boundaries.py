"""Where each beat's waves start, peak and end, and whether it has them at all.

A U-Net scores every instant for every mark. Around one beat, those scores are the logarithm of a
distribution over the mark's place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning import bands
from ecgjax.conditioning.grid import CORE_RATE, FRAME, segments
from ecgjax.execution.vectors import irfft, short_sum
from ecgjax.learned import gains
from ecgjax.learned.unet import Weights, unet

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
WAVE_OF = np.array([WAVES.index(mark.split("_")[0]) for mark in MARKS])
SPAN = (0.5, 0.875)
CLEAR_SECONDS = 0.05  # of the beats before and after
NOWHERE = -1e4


class Odds(NamedTuple):
    places: Float[Array, "*leads slots marks width"]  # log-probabilities, along `rows.seconds`
    present: Float[Array, "*leads slots waves"]  # log-odds


def rows_of(position: Float[Array, " slots"], used: Bool[Array, " slots"]) -> Rows:
    """From the beats' places in core samples."""
    return Rows(jnp.round(position), used, CORE_RATE, SPAN)


def features(
    parts: gains.Parts, estimate: gains.Estimate, clues: Float[Array, "clues frames"]
) -> Float[Array, "frames inputs"]:
    """The clean signal and its slope, its template, what was removed, and the rhythm."""
    rest, template = (bands.join(short_sum(x.slow), short_sum(x.fast)) for x in parts[:2])
    clean, template, removed = irfft(
        jnp.stack([estimate.core, template, template + rest - estimate.core])
    )
    waves = clean, 3 * (jnp.roll(clean, -1) - jnp.roll(clean, 1)), template, removed
    # A P wave is a tenth of the QRS, and must not be lost beside it.
    compressed = (segments(x * jax.lax.rsqrt(jnp.sqrt(0.03 + x**2)), FRAME) for x in waves)
    return jnp.hstack([*compressed, clues.T, gains.loudness(estimate.variance)[:, None]])


def weigh(network: Weights, features: Float[Array, "frames inputs"], rows: Rows) -> Odds:
    frames, at = len(features), rows.position.astype(int)
    beats = jnp.zeros(FRAME * frames).at[at].add(2.0 * rows.used, mode="drop")
    outputs = 2 * unet(network, jnp.hstack([features, segments(beats, FRAME)]))
    present, scores = jnp.split(outputs, [len(WAVES)], -1)
    scores = scores.reshape(FRAME * frames, len(MARKS)).T
    scores = jax.vmap(rows.slice, out_axes=1)(scores)

    seconds, (first, last) = rows.seconds, np.array([*REACH.values()]).T[..., None]
    since, until = (x[:, None, None] - CLEAR_SECONDS for x in rows.intervals())
    near = (seconds >= first) & (seconds <= last) & (seconds > -since) & (seconds < until)
    places = jax.nn.log_softmax(jnp.where(near, scores, NOWHERE))
    return Odds(places, present[jnp.clip(at // FRAME, 0, frames - 1)])
