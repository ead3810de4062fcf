"""A template for each beat: a weighted mean of the other beats that resemble it.

A Kalman smoother across beats would give each beat a weighted mean of all beats, with weights that
fall with the distance in time and with each beat's noise. Here a small attention network also
lowers the weights with the difference in shape, separately in each band. So the template of a
ventricular beat is made of ventricular beats only.

A beat is excluded from its own template, so the residual is a fair measure of how well the template
fits.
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
from ecgjax.execution.vectors import irfft, mix_channels, phasors, rfft
from ecgjax.learned.unet import Weights, layer

# The number of templates for each second of a window. Above 186 beats a minute, the last beats of a
# window get none.
BEATS_PER_SECOND = 3.1
# Hz; band transitions. Each band has its own weights.
EDGES = ((1.5, 3.5), (6, 11), (17, 26))
QRS_SECONDS = 0.09  # the half-width of the QRS
MAX_SHIFT = 2.0  # core samples by which a beat may move to align with its template
EPSILON = 1e-4

Spectra = Complex[Array, "slots bins"]


class Template(NamedTuple):
    """The templates of one lead's beats, joined into a signal."""

    signal: Float[Array, " core"]
    cover: Float[Array, " core"]  # how fully a template covers each sample, from 0 to 1
    spread: Float[Array, " core"]  # the template's noise amplitude, relative to one beat's


def capacity(seconds: float) -> int:
    """Return how many beats of a window of this duration get a template."""
    return 8 * math.ceil(BEATS_PER_SECOND * seconds / 8)


def template(
    network: Weights, signal: Float[Array, " core"], valid: Bool[Array, " core"], rows: Rows
) -> Template:
    """Return the templates of the beats of one lead, at the core rate."""
    shares, delay = rows.shares(), rows.delay()
    observed = shares * rows.slice(valid)
    beats = rfft(observed * rows.slice(signal)) * delay
    hertz = np.fft.rfftfreq(rows.seconds.size, 1 / CORE_RATE)
    bands = responses(hertz, EDGES)
    has_samples = observed.sum(-1) > 0.1 * CORE_RATE
    weights = _attention(network, beats, bands, rows._replace(used=has_samples))

    def average(beats: Spectra) -> Spectra:
        return mixed_by_band(weights, beats, bands)

    # The detector aligns only beats of the most common shape. So align each beat with its own
    # template, average again, and shift the new template back onto the beat.
    means = average(beats * _shift(beats, average(beats), hertz))
    means = irfft(means * (_shift(beats, means, hertz) * delay).conj())

    mixed = weights[1:3].mean(0)
    # Normalise by the weight that was available at each sample, because the next beat's P wave may
    # have cut a contributing beat short.
    support = mixed @ observed
    scale = shares / (support + 0.1 * (1 - support) ** 2)
    spread = shares * jnp.sqrt((mixed**2).sum(-1, keepdims=True) + EPSILON)
    return Template(
        *(rows.overlay(x, signal.size) for x in (scale * means, scale * support, spread))
    )


def _attention(
    network: Weights, beats: Spectra, bands: np.ndarray, rows: Rows
) -> Float[Array, "bands slots slots"]:
    """Return the weight of each beat (columns) in each beat's template (rows), for each band."""
    count = len(beats)
    pairs = rows.used[:, None] & rows.used & ~np.eye(count, dtype=bool)
    flat = jnp.hstack([beats.real, beats.imag]) / rows.seconds.size
    # Beats are compared in each band, and once more in their QRS alone.
    projections = [flat[:, np.tile(band, 2) > 0.4] for band in bands]
    projections.append(flat @ _qrs_projection(rows.seconds))
    gram = jnp.concatenate([(projection @ projection.T)[None] for projection in projections])
    energy = jnp.diagonal(gram, axis1=1, axis2=2) + EPSILON
    summed_energy = energy[:, :, None] + energy[:, None]
    # Rounding can make this difference zero or negative for identical beats.
    distance = jnp.maximum(summed_energy - 2 * gram, EPSILON)
    # The harmonic mean of a beat's distances is dominated by the most similar beats, which differ
    # from it mainly by noise. So it measures the beat's noise.
    ones = np.ones(count)
    noise = (pairs @ ones + 1e-3) / ((pairs / distance) @ ones + 1e-3)
    dissimilarity = jnp.log(distance / noise[:, :, None])

    log_intervals = jnp.log(jnp.maximum(jnp.stack(rows.intervals()), 0.1))
    seconds_apart = jnp.abs(rows.position[:, None] - rows.position) / CORE_RATE
    interval_differences = jnp.abs(log_intervals[:, :, None] - log_intervals[:, None])
    timing = interval_differences, 2 / (1 + seconds_apart[None] / 2)
    pair_features = jnp.concatenate([dissimilarity, 2 * distance / summed_energy - 1, *timing])
    level = jnp.log(noise)
    mean_level = (level @ rows.used / (rows.used.sum() + 1e-3))[:, None]
    levels = level - mean_level, jnp.log(energy) - level, level / 3 + 1
    beat_features = jnp.vstack([*levels, log_intervals]).T

    # This is additive attention. The layer "taker" is the query, from the beat that gets the
    # template, and "giver" is the key, from the beat that contributes to it.
    hidden = mix_channels(network["pairs"], pair_features)
    hidden += layer(network, "taker", beat_features).T[:, :, None]
    hidden += layer(network, "giver", beat_features).T[:, None]
    learned_score = mix_channels(network["score"], jax.nn.relu(hidden))
    score = learned_score - dissimilarity[:-1] - dissimilarity[-1]
    unnormalised = pairs * jnp.exp(jnp.clip(score, -30, 30))
    return unnormalised / (unnormalised @ ones + 1e-12)[..., None]


def _qrs_projection(seconds: np.ndarray) -> Float[np.ndarray, "parts samples"]:
    """Return the matrix from a row's spectrum (real, then imaginary) to its band-passed QRS."""
    hertz = np.fft.rfftfreq(seconds.size, 1 / CORE_RATE)
    band = np.diag(lowpass(hertz, 35, 4) * (1 - lowpass(hertz, 3, 2)))
    waves = np.fft.irfft(np.vstack([band, 1j * band])) * np.sqrt(seconds.size / 2)
    return waves[:, np.abs(seconds) < QRS_SECONDS]


def _shift(beats: Spectra, means: Spectra, hertz: np.ndarray) -> Spectra:
    """Return the factors on each beat's spectrum that shift it in time onto its template.

    The delay is one Gauss-Newton step, which is damped if the two differ in shape.
    """
    omega = 2 * np.pi * hertz / CORE_RATE
    band = lowpass(hertz, 25, 2) * (1 - lowpass(hertz, 5, 2))
    residual = beats - means
    slope = (means.imag * beats.real - means.real * beats.imag) @ (band * omega)
    curvature = (means.real**2 + means.imag**2) @ (band * omega**2)
    misfit = (residual.real**2 + residual.imag**2) @ (band * omega**2)
    delay = MAX_SHIFT * jnp.tanh(slope / (curvature + 0.3 * misfit + EPSILON) / MAX_SHIFT)
    return phasors(hertz / CORE_RATE * delay[:, None])
