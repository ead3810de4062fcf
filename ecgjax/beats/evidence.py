"""How much each instant looks like a QRS complex.

A small network makes a first pass. Its guesses average into the record's own QRS, which becomes
a matched filter. Where the first is unsure, a second network weighs the signal, that match and the
rhythm around it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.conditioning.baseline import nonzero, typical_amplitude
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, lowpass, segments
from ecgjax.execution.hints import in_memory
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.learned.unet import Weights, unet

PATCH = 8  # core samples that the networks take in as one step
TEMPLATE_SECONDS = 0.14  # to each side of the R peak
USUAL_PEAK = 4  # of a QRS above 8 Hz, in typical amplitudes
BRIDGED_SECONDS = 3.5
THRESHOLD = 0.35  # of the probability, whose peak is near 0.8 for a certain beat
POSSIBLE, CERTAIN = 0.1, 0.7  # between them, the first pass leaves a beat in doubt


class FirstPass(NamedTuple):
    log_odds: Float[Array, " core"]
    match: Float[Array, " core"]
    features: Float[Array, "patches inputs"]  # what the first network saw


def first_pass(
    network: Weights, spectrum: Complex[Array, " bins"], valid: Bool[Array, " n"], grid: Grid
) -> FirstPass:
    spectrum, present = grid.to_core(spectrum), grid.at_frames(valid)
    hertz = grid.core_hertz
    wide = lowpass(hertz, 45, 4) * (1 - lowpass(hertz, 1, 2))
    views = irfft(spectrum * np.stack([wide, wide * (1 - lowpass(hertz, 8, 2))]))
    views /= nonzero(typical_amplitude(views[1], in_memory(jnp.repeat(present, FRAME)), CORE_RATE))
    size = _local_size(lax.stop_gradient(views[1]))
    views /= jnp.repeat(size, PATCH)
    # Both polarities are turned the same way up, so an inverted lead has the very same beats.
    views *= jnp.where(jnp.sum(views[1] ** 3) < 0, -1, 1)
    features = [segments(_compress(view / 2), PATCH) for view in views]
    features += [present[:: PATCH // FRAME, None], jnp.log(size[:, None]) / 2]
    log_odds = unet(network, seen := jnp.hstack(features)).ravel()
    guess = lax.stop_gradient(jax.nn.sigmoid(log_odds))
    return FirstPass(log_odds, match_own_beats(rfft(views[0]), guess**3, grid), seen)


def second_pass(network: Weights, first: FirstPass) -> Float[Array, " core"]:
    """The log-odds again."""
    guess = lax.stop_gradient(jax.nn.sigmoid(first.log_odds))
    more = [segments(x, PATCH) for x in (_compress(2 * first.match), 2 * guess)]
    return unet(network, jnp.hstack([first.features, *more])).ravel()


def match_own_beats(
    spectrum: Complex[Array, " core_bins"], marks: Float[Array, " core"], grid: Grid
) -> Float[Array, " core"]:
    """The output of a filter matched to the mean QRS at `marks`: about 1 where that QRS is."""
    hertz = grid.core_hertz
    # Whitening plays down whichever frequencies the noise fills.
    power = segments(spectrum.real**2 + spectrum.imag**2, 2 * grid.seconds).mean(-1)
    between = np.clip(1 - np.abs(np.maximum(hertz, 1) - 1 - 2 * np.c_[: power.size]) / 2, 0, 1)
    band = lowpass(hertz, 32, 3) * (1 - lowpass(hertz, 3, 2))
    white = spectrum * (nonzero(power + 0.01 * power.mean()) ** -0.4 @ (between * band))
    lag = np.minimum(np.arange(grid.core), np.arange(grid.core, 0, -1)) / CORE_RATE
    taper = np.cos(np.pi / 2 * np.minimum(lag / TEMPLATE_SECONDS, 1))
    mean_beat = irfft(white * rfft(marks).conj()) / nonzero(marks.sum())
    template = taper * mean_beat
    return irfft(white * rfft(template).conj()) / nonzero(template @ mean_beat)


def _local_size(sharp: Float[Array, " core"]) -> Float[Array, " patches"]:
    """One, unless the beats nearby are far smaller or larger than the window's usual ones."""
    peaks = segments(jnp.abs(sharp), 4 * PATCH).max(-1)
    # A closing: it bridges the time between beats, and leaves a change of gain where it is.
    span = 2 * round(BRIDGED_SECONDS * CORE_RATE / (8 * PATCH)) + 1
    highest = lax.reduce_window(peaks, -jnp.inf, lax.max, (span,), (1,), "SAME")
    closed = lax.reduce_window(highest, jnp.inf, lax.min, (span,), (1,), "SAME") / USUAL_PEAK
    size = jnp.maximum(closed / jnp.clip(closed, 1 / 2, 2), 0.01)
    return jnp.repeat(size, 4)


def _compress(x: Array) -> Array:
    """Linear near zero and a square root far from it, so an artefact cannot swamp a network."""
    return x * lax.rsqrt(1 + jnp.abs(x))
