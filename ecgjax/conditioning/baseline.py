"""Removal of baseline wander and normalisation of the scale, before a signal is filtered."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ecgjax.conditioning.artefacts import suppress_artefacts
from ecgjax.conditioning.gaps import bridge
from ecgjax.conditioning.grid import CORE_RATE, Grid, lowpass, segments
from ecgjax.execution.medians import running_median
from ecgjax.execution.vectors import count, irfft, rfft

BASELINES = ("highpass", "median")
HIGHPASS = 0.5  # Hz; the default cutoff


class Conditioned(NamedTuple):
    """One normalised lead. Outside gaps and artefacts, it was `baseline + scale * samples`."""

    samples: Float[Array, " n"]
    valid: Bool[Array, " n"]
    baseline: Float[Array, " n"]
    scale: Float[Array, ""]  # a typical amplitude; zero if the lead is flat or missing
    spectrum: Complex[Array, " bins"]  # of `samples`, with the padding and the gaps filled in


def condition(
    signal: Float[Array, " n"], grid: Grid, baseline: str = "highpass", cutoff: ArrayLike = HIGHPASS
) -> Conditioned:
    """Suppress the artefacts of one lead, remove its baseline and scale it to an RMS of about 1."""
    valid = jnp.isfinite(signal)
    signal = jnp.where(valid, signal, 0)
    # Normalise to about -1 to 1 first, so that a large offset or scale costs no float32 precision.
    cleaned = suppress_artefacts(signal, valid, grid)
    bridged = bridge(cleaned.samples, valid, grid)
    spectrum = rfft(bridged)
    if baseline == "median":
        slow = rfft(_median_baseline(spectrum, grid))
    else:
        slow = spectrum * lowpass(grid.hertz, cutoff, order=4)
    wander = irfft(slow, grid.size)[: grid.length]
    samples = jnp.where(valid, bridged[: grid.length] - wander, 0)
    scale = typical_amplitude(samples, valid, round(grid.fs))
    total_baseline = cleaned.level + cleaned.height * wander
    # A signal that consists only of steps and spikes has no typical height, but must not get the
    # scale of zero that means "flat". Its scale is its largest distance from the baseline.
    residual = lax.stop_gradient(signal - total_baseline)
    largest_residual = jnp.max(jnp.abs(residual), where=valid, initial=0)
    return Conditioned(
        samples / nonzero(scale),
        valid,
        total_baseline,
        jnp.where(cleaned.height > 0, cleaned.height * scale, largest_residual),
        (spectrum - slow) * (1 / nonzero(scale)),
    )


def nonzero(divisor: Array) -> Array:
    """Replace zeros in a divisor by one, for divisions whose numerator is then zero too."""
    return jnp.where(divisor > 0, divisor, 1)


def typical_amplitude(samples: Float[Array, " n"], valid: Bool[Array, " n"], width: int) -> Array:
    """Return a robust RMS, on which a burst of noise or a flat stretch has little effect.

    It is the squared mean of the square roots of the RMS values of segments of `width` samples.
    """
    counts = count(segments(valid, width))
    powers = segments(jnp.where(valid, samples, 0) ** 2, width).sum(-1) / nonzero(counts)
    is_on = powers > 1e-4 * powers.mean()  # leave out segments in which the lead is disconnected
    counts *= is_on
    return (counts @ jnp.sqrt(jnp.sqrt(jnp.where(is_on, powers, 1))) / nonzero(counts.sum())) ** 2


def typical_change(samples: Float[Array, " n"], valid: Bool[Array, " n"], fs: float) -> Array:
    """Return the typical amplitude of the signal's change over 60 ms, which ignores slow waves."""
    lag = max(round(0.06 * fs), 1)
    change, known = samples[lag:] - samples[:-lag], valid[lag:] & valid[:-lag]
    return typical_amplitude(change, known, max(round(fs), 1))


def _median_baseline(spectrum: Complex[Array, " bins"], grid: Grid) -> Float[Array, " size"]:
    """Estimate the baseline by running medians of 200 ms (removes QRS) and 600 ms (P and T)."""
    level = irfft(grid.to_core(spectrum), grid.core)
    for seconds in (0.2, 0.6):
        level = running_median(level, round(seconds * CORE_RATE / 2))
    return irfft(grid.from_core(rfft(level)), grid.size)
