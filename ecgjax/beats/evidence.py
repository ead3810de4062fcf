"""The probability of a QRS complex at each instant of one lead.

In the first pass, a small network estimates the probability from the signal alone. The signal is
then averaged around the likely beats, which gives the lead's own mean QRS for a matched filter.
Where the first pass is uncertain, a second network estimates the probability again from the signal,
the output of the matched filter and the surrounding rhythm.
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

PATCH = 8  # core samples in one input step of the networks
TEMPLATE_SECONDS = 0.14  # the half-length of the matched filter's template
TYPICAL_PEAK = 4  # the height of a QRS high-passed at 8 Hz, in typical amplitudes of that band
CLOSING_SECONDS = 3.5  # the longest interval between beats that `_local_gain` spans
THRESHOLD = 0.35  # the least probability of a detected beat; a clear beat peaks near 0.8
POSSIBLE, CERTAIN = 0.1, 0.7  # a first-pass probability between these calls for the second pass


class FirstPass(NamedTuple):
    log_odds: Float[Array, " core"]  # of a beat
    match: Float[Array, " core"]  # the output of the matched filter
    features: Float[Array, "patches inputs"]  # the input of the first network


def first_pass(
    network: Weights, spectrum: Complex[Array, " bins"], valid: Bool[Array, " n"], grid: Grid
) -> FirstPass:
    """Run the first network and the matched filter on the spectrum of one lead."""
    spectrum, present = grid.to_core(spectrum), grid.at_frames(valid)
    hertz = grid.core_hertz
    passband = lowpass(hertz, 45, 4) * (1 - lowpass(hertz, 1, 2))
    # The network gets the signal in two bands: 1 to 45 Hz, and 8 to 45 Hz.
    filtered = irfft(spectrum * np.stack([passband, passband * (1 - lowpass(hertz, 8, 2))]))
    core_valid = in_memory(jnp.repeat(present, FRAME))
    filtered /= nonzero(typical_amplitude(filtered[1], core_valid, CORE_RATE))
    gain = _local_gain(lax.stop_gradient(filtered[1]))
    filtered /= jnp.repeat(gain, PATCH)
    # Make the skewness positive, so that an inverted lead gives exactly the same beats.
    filtered *= jnp.where(jnp.sum(filtered[1] ** 3) < 0, -1, 1)
    features = [segments(_compress(band / 2), PATCH) for band in filtered]
    features += [present[:: PATCH // FRAME, None], jnp.log(gain[:, None]) / 2]
    log_odds = unet(network, inputs := jnp.hstack(features)).ravel()
    probability = lax.stop_gradient(jax.nn.sigmoid(log_odds))
    return FirstPass(log_odds, match_own_beats(rfft(filtered[0]), probability**3, grid), inputs)


def second_pass(network: Weights, first: FirstPass) -> Float[Array, " core"]:
    """Return the second network's log-odds of a beat, given the results of the first pass."""
    probability = lax.stop_gradient(jax.nn.sigmoid(first.log_odds))
    more = [segments(x, PATCH) for x in (_compress(2 * first.match), 2 * probability)]
    return unet(network, jnp.hstack([first.features, *more])).ravel()


def match_own_beats(
    spectrum: Complex[Array, " core_bins"], marks: Float[Array, " core"], grid: Grid
) -> Float[Array, " core"]:
    """Apply a filter that is matched to the lead's mean QRS. The output is about 1 at such a QRS.

    `marks` weights each instant in the mean: it is near one at the beats and zero elsewhere.
    """
    hertz = grid.core_hertz
    # Whiten the spectrum partly, to attenuate the frequencies at which the noise is strong.
    power = segments(spectrum.real**2 + spectrum.imag**2, 2 * grid.seconds).mean(-1)
    distance = np.abs(np.maximum(hertz, 1) - 1 - 2 * np.c_[: power.size])
    interpolation = np.clip(1 - distance / 2, 0, 1)
    band = lowpass(hertz, 32, 3) * (1 - lowpass(hertz, 3, 2))
    whitened = spectrum * (nonzero(power + 0.01 * power.mean()) ** -0.4 @ (interpolation * band))
    lag = np.minimum(np.arange(grid.core), np.arange(grid.core, 0, -1)) / CORE_RATE
    taper = np.cos(np.pi / 2 * np.minimum(lag / TEMPLATE_SECONDS, 1))
    mean_beat = irfft(whitened * rfft(marks).conj()) / nonzero(marks.sum())
    template = taper * mean_beat
    return irfft(whitened * rfft(template).conj()) / nonzero(template @ mean_beat)


def _local_gain(qrs_band: Float[Array, " core"]) -> Float[Array, " patches"]:
    """Estimate changes of the recorder's gain from the height of the nearby beats.

    The result is one where that height is within a factor of two of the window's typical height.
    """
    peaks = segments(jnp.abs(qrs_band), 4 * PATCH).max(-1)
    # A morphological closing fills the dips between beats without moving a step in the gain.
    span = 2 * round(CLOSING_SECONDS * CORE_RATE / (8 * PATCH)) + 1
    highest = lax.reduce_window(peaks, -jnp.inf, lax.max, (span,), (1,), "SAME")
    closed = lax.reduce_window(highest, jnp.inf, lax.min, (span,), (1,), "SAME") / TYPICAL_PEAK
    gain = jnp.maximum(closed / jnp.clip(closed, 1 / 2, 2), 0.01)
    return jnp.repeat(gain, 4)


def _compress(x: Array) -> Array:
    """Compress large values to their square root, so that an artefact cannot dominate a network."""
    return x * lax.rsqrt(1 + jnp.abs(x))
