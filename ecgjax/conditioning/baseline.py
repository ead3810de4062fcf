"""Baseline wander and scale: what is taken off a signal before it is filtered."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ecgjax.conditioning.artefacts import tame
from ecgjax.conditioning.gaps import bridge
from ecgjax.conditioning.grid import CORE_RATE, Grid, lowpass, segments
from ecgjax.execution.medians import running_median
from ecgjax.execution.vectors import count, irfft, rfft

BASELINES = ("highpass", "median")
HIGHPASS = 0.5  # Hz


class Conditioned(NamedTuple):
    """One lead. It was `baseline + scale * samples` where `valid`, but for its artefacts."""

    samples: Float[Array, " n"]
    valid: Bool[Array, " n"]
    baseline: Float[Array, " n"]
    scale: Float[Array, ""]  # a typical amplitude; zero if the lead is flat or missing
    spectrum: Complex[Array, " bins"]  # of `samples`, with padding and gaps bridged


def condition(
    signal: Float[Array, " n"], grid: Grid, baseline: str = "highpass", cutoff: ArrayLike = HIGHPASS
) -> Conditioned:
    valid = jnp.isfinite(signal)
    signal = jnp.where(valid, signal, 0)
    # Near the range -1 to 1 first, so that no unit or offset costs float32 its digits.
    tamed = tame(signal, valid, grid)
    bridged = bridge(tamed.samples, valid, grid)
    spectrum = rfft(bridged)
    if baseline == "median":
        slow = rfft(_median_baseline(spectrum, grid))
    else:
        slow = spectrum * lowpass(grid.hertz, cutoff, order=4)
    wander = irfft(slow, grid.size)[: grid.length]
    samples = jnp.where(valid, bridged[: grid.length] - wander, 0)
    scale = typical_amplitude(samples, valid, round(grid.fs))
    taken_off = tamed.level + tamed.swing * wander
    # A signal of nothing but steps and spikes is not flat.
    left = jnp.max(jnp.abs(lax.stop_gradient(signal - taken_off)), where=valid, initial=0)
    return Conditioned(
        samples / nonzero(scale),
        valid,
        taken_off,
        jnp.where(tamed.swing > 0, tamed.swing * scale, left),
        (spectrum - slow) * (1 / nonzero(scale)),
    )


def nonzero(divisor: Array) -> Array:
    """One in place of zero, for divisions whose numerator is then zero too."""
    return jnp.where(divisor > 0, divisor, 1)


def typical_amplitude(samples: Float[Array, " n"], valid: Bool[Array, " n"], width: int) -> Array:
    """An RMS that neither a burst of noise nor a flat stretch moves far."""
    counts = count(segments(valid, width))
    powers = segments(jnp.where(valid, samples, 0) ** 2, width).sum(-1) / nonzero(counts)
    is_on = powers > 1e-4 * powers.mean()  # a lead that is off says nothing of its size
    counts *= is_on
    return (counts @ jnp.sqrt(jnp.sqrt(jnp.where(is_on, powers, 1))) / nonzero(counts.sum())) ** 2


def typical_change(samples: Float[Array, " n"], valid: Bool[Array, " n"], fs: float) -> Array:
    """Over 60 ms: a size that slow waves do not move."""
    lag = max(round(0.06 * fs), 1)
    change, known = samples[lag:] - samples[:-lag], valid[lag:] & valid[:-lag]
    return typical_amplitude(change, known, max(round(fs), 1))


def _median_baseline(spectrum: Complex[Array, " bins"], grid: Grid) -> Float[Array, " size"]:
    """Running medians of 200 ms, which removes the QRS, and 600 ms, which removes P and T."""
    level = irfft(grid.to_core(spectrum), grid.core)
    for seconds in (0.2, 0.6):
        level = running_median(level, round(seconds * CORE_RATE / 2))
    return irfft(grid.from_core(rfft(level)), grid.size)
