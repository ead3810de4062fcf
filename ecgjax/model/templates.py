"""What each beat should look like, judging by the other beats that look like it.

A Kalman smoother across beats gives each beat a weighted mean of all of them, with weights that
fall with distance in time and with each beat's noise. Here the weights fall with difference in
shape too, band by band, so a ventricular beat draws on ventricular beats only. No beat draws on
itself: what is left when its template is taken away shows honestly how well that fits.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.bands import mixed_by_band, responses
from ecgjax.conditioning.grid import CORE_RATE, lowpass
from ecgjax.execution.vectors import irfft, mixed_planes, phasors, rfft
from ecgjax.learned.unet import Weights, layer

BEATS_PER_SECOND = 3.1  # that get a template; above 186 a minute, a window's last beats go without
EDGES = ((1.5, 3.5), (6, 11), (17, 26))  # Hz; each band has its own weights
QRS_SECONDS = 0.09
MAX_SHIFT = 2.0  # core samples
TINY = 1e-4

Spectra = Complex[Array, "slots bins"]


class Template(NamedTuple):
    signal: Float[Array, " core"]
    cover: Float[Array, " core"]  # from 0, where no beat reaches, to 1
    spread: Float[Array, " core"]  # the share of one beat's noise amplitude that is left in it


def capacity(seconds: float) -> int:
    return 8 * math.ceil(BEATS_PER_SECOND * seconds / 8)


def template(
    network: Weights, signal: Float[Array, " core"], valid: Bool[Array, " core"], rows: Rows
) -> Template:
    own, delay = rows.shares(), rows.delay()
    seen = own * rows.slice(valid)
    beats = rfft(seen * rows.slice(signal)) * delay
    hertz = np.fft.rfftfreq(rows.seconds.size, 1 / CORE_RATE)
    bands = responses(hertz, EDGES)
    weights = _weights(network, beats, bands, rows._replace(used=seen.sum(-1) > 0.1 * CORE_RATE))

    def average(beats: Spectra) -> Spectra:
        return mixed_by_band(weights, beats, bands)

    # The detector lines up only the commonest shape, so each beat is lined up with its own kind.
    means = average(beats * _shift(beats, average(beats), hertz))
    means = irfft(means * (_shift(beats, means, hertz) * delay).conj())

    mixed = weights[1:3].mean(0)
    backed = mixed @ seen  # a neighbour's P wave may have cut a beat short
    share = own / (backed + 0.1 * (1 - backed) ** 2)
    spread = own * jnp.sqrt((mixed**2).sum(-1, keepdims=True) + TINY)
    return Template(
        *(rows.overlay(x, signal.size) for x in (share * means, share * backed, spread))
    )


def _weights(
    network: Weights, beats: Spectra, bands: np.ndarray, rows: Rows
) -> Float[Array, "bands slots slots"]:
    count = len(beats)
    pairs = rows.used[:, None] & rows.used & ~np.eye(count, dtype=bool)
    flat = jnp.hstack([beats.real, beats.imag]) / rows.seconds.size
    views = [flat[:, np.tile(band, 2) > 0.4] for band in bands] + [flat @ _qrs_view(rows.seconds)]
    gram = jnp.concatenate([(view @ view.T)[None] for view in views])
    energy = jnp.diagonal(gram, axis1=1, axis2=2) + TINY
    both = energy[:, :, None] + energy[:, None]
    distance = both - 2 * gram
    # The harmonic mean is set by a beat's nearest neighbours, so it measures the beat's noise.
    ones = np.ones(count)
    noise = (pairs @ ones + 1e-3) / ((pairs / distance) @ ones + 1e-3)
    unlike = jnp.log(distance / noise[:, :, None])

    rhythm = jnp.log(jnp.maximum(jnp.stack(rows.intervals()), 0.1))
    apart = jnp.abs(rows.position[:, None] - rows.position) / CORE_RATE
    timing = jnp.abs(rhythm[:, :, None] - rhythm[:, None]), 2 / (1 + apart[None] / 2)
    of_pairs = jnp.concatenate([unlike, 2 * distance / both - 1, *timing])
    level = jnp.log(noise)
    usual = (level @ rows.used / (rows.used.sum() + 1e-3))[:, None]
    of_beats = jnp.vstack([level - usual, jnp.log(energy) - level, level / 3 + 1, rhythm]).T

    hidden = mixed_planes(network["pairs"], of_pairs)
    hidden += layer(network, "taker", of_beats).T[:, :, None]
    hidden += layer(network, "giver", of_beats).T[:, None]
    score = mixed_planes(network["score"], jax.nn.relu(hidden)) - unlike[:-1] - unlike[-1]
    odds = pairs * jnp.exp(jnp.clip(score, -30, 30))
    return odds / (odds @ ones + 1e-12)[..., None]


def _qrs_view(seconds: np.ndarray) -> Float[np.ndarray, "parts samples"]:
    """From a row's spectrum, as real and imaginary parts, to its QRS above the wander."""
    hertz = np.fft.rfftfreq(seconds.size, 1 / CORE_RATE)
    band = np.diag(lowpass(hertz, 35, 4) * (1 - lowpass(hertz, 3, 2)))
    waves = np.fft.irfft(np.vstack([band, 1j * band])) * np.sqrt(seconds.size / 2)
    return waves[:, np.abs(seconds) < QRS_SECONDS]


def _shift(beats: Spectra, means: Spectra, hertz: np.ndarray) -> Spectra:
    """What moves each beat onto its mean: one Gauss-Newton step, shortened where they differ."""
    omega = 2 * np.pi * hertz / CORE_RATE
    band = lowpass(hertz, 25, 2) * (1 - lowpass(hertz, 5, 2))
    rest = beats - means
    slope = (means.imag * beats.real - means.real * beats.imag) @ (band * omega)
    curvature = (means.real**2 + means.imag**2) @ (band * omega**2)
    doubt = (rest.real**2 + rest.imag**2) @ (band * omega**2)
    late = MAX_SHIFT * jnp.tanh(slope / (curvature + 0.3 * doubt + TINY) / MAX_SHIFT)
    return phasors(hertz / CORE_RATE * late[:, None])
