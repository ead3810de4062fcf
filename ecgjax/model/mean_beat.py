"""The mean beat as a function of phase, its Gaussian kernels, and the noise levels."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.vectors import sums_by_index
from ecgjax.model.kernels import Kernels, pursue, refine
from ecgjax.model.least_squares import with_implicit_derivative

BINS = 256  # of phase, in the mean beat
BIN_PHASE = ((np.arange(BINS) + 0.5) * 2 * np.pi / BINS - np.pi).astype(np.float32)
KNOTS = 512  # phases in the lookup table of the kernels, which long windows use
FIT_STEPS = 12  # of Adam
QRS_PHASE = np.pi / 6  # radians; the half-width of the QRS
NOISE_FLOOR = 1e-5  # relative to the signal's power; keeps noiseless covariances invertible


class Noise(NamedTuple):
    variance: Float[Array, ""]  # of the measurement noise
    drift: Float[Array, ""]  # the variance of a random walk's steps, used if there is no beat model


def by_phase(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], phase: Float[Array, " n"]
) -> tuple[Float[Array, " bins"], Float[Array, " bins"]]:
    """Return the mean beat in bins of phase, and the weight of each bin."""
    index = jnp.clip(((phase + jnp.pi) * BINS / (2 * jnp.pi)).astype(int), 0, BINS - 1)
    counts, sums = sums_by_index(jnp.stack([valid, samples], -1), index, BINS).T
    counts = lax.stop_gradient(counts)
    # Cap the weights. A pause puts many samples into the bins of diastole, which must not outweigh
    # the waves.
    return sums / nonzero(counts), jnp.minimum(counts / nonzero(counts.mean()), 1.5)


def fit_kernels(mean: Float[Array, " bins"], weight: Float[Array, " bins"], count: int) -> Kernels:
    """Fit `count` kernels to the mean beat, by matching pursuit and then Adam."""
    phase, constant = jnp.asarray(BIN_PHASE, mean.dtype), lax.stop_gradient(mean)
    found = refine(pursue(BIN_PHASE, constant, weight, count), phase, constant, weight, FIT_STEPS)
    return with_implicit_derivative(found, phase, mean, weight)


def evaluate(
    kernels: Kernels, phase: Float[Array, " n"], phase_step: Array
) -> tuple[Array, Array, Array]:
    """Return g, dg/dφ, and the kernels' part of the process noise F Q Fᵀ at each phase.

    `phase_step` is the advance of the phase in one sample, in radians. Each amplitude has a
    standard deviation of a tenth of aⱼ, and each width and centre has one of a tenth of bⱼ.
    """
    a, b, (distance, e) = kernels.amplitude, kernels.width, kernels.bumps(phase)
    u = distance**2
    by_amplitude, by_width, by_centre = u, u * (2 - u) ** 2, (1 - u) ** 2
    variance = (0.1 * a * phase_step / b) ** 2 @ (e**2 * (by_amplitude + by_width + by_centre))
    return kernels.offset + a @ e, -a / b @ (distance * e), variance


def interpolate(
    kernels: Kernels, phase: Float[Array, " n"], phase_step: Array
) -> tuple[Array, Array, Array]:
    """Return what `evaluate` does, but interpolate it from a table if the window is long.

    In float64 the values are always computed exactly.
    """
    if phase.size <= 2 * KNOTS or kernels.amplitude.dtype != np.float32:
        return evaluate(kernels, phase, phase_step)
    # Every beat covers the same phases, so evaluate the kernels once on a grid and interpolate.
    step = 2 * np.pi / KNOTS
    knots = jnp.asarray(step * np.arange(KNOTS) - np.pi)
    table = jnp.stack(evaluate(kernels, knots, phase_step))
    place = (phase + np.pi) / step
    knot, t = jnp.floor(place).astype(int) % KNOTS, place - jnp.floor(place)
    here, rise = (x[:, knot] for x in (table, jnp.roll(table, -1, 1) - table))
    g, slope, variance = here + t * rise
    # The last term of g is a quadratic correction, from the change of slope between the knots.
    return g - t * (1 - t) * step / 2 * rise[1], slope, variance


def noise_around_beats(
    residual: Float[Array, " n"], valid: Bool[Array, " n"], phase: Float[Array, " n"]
) -> Noise:
    """Estimate the noise variance from the mean beat's residual outside the QRS."""
    outside_qrs = jnp.where(jnp.abs(phase) > QRS_PHASE, valid.astype(float), 0)
    return Noise(_mean(residual**2, outside_qrs) + NOISE_FLOOR, jnp.zeros(()))


def noise_without_beats(samples: Float[Array, " n"], valid: Bool[Array, " n"]) -> Noise:
    """Estimate the variances of a random walk in white noise, for a signal without beats.

    The second differences of white noise have six times its variance.
    """
    weight = valid.astype(float)
    second_differences = samples[2:] - 2 * samples[1:-1] + samples[:-2]
    mean_magnitude = _mean(jnp.abs(second_differences), weight[2:] * weight[1:-1] * weight[:-2])
    variance = np.pi / 2 * mean_magnitude**2 / 6 + NOISE_FLOOR
    step = _mean(jnp.diff(samples) ** 2, weight[1:] * weight[:-1])
    return Noise(variance, jnp.maximum(step - 2 * variance, 0.05 * variance))


def _mean(values: Float[Array, " n"], weight: Float[Array, " n"]) -> Array:
    return values @ weight / nonzero(weight.sum())
