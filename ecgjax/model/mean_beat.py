"""The mean beat by phase, its kernels, and the noise levels that follow from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.vectors import sums_by_index
from ecgjax.model.kernels import Kernels, pursue, refine
from ecgjax.model.least_squares import with_implicit_derivative

BINS = 256
BIN_PHASE = ((np.arange(BINS) + 0.5) * 2 * np.pi / BINS - np.pi).astype(np.float32)
KNOTS = 512  # phases at which a long window evaluates the kernels
FIT_STEPS = 12
QRS_PHASE = np.pi / 6
NOISE_FLOOR = 1e-5  # of the signal's power; keeps a synthetic signal's covariances invertible


class Noise(NamedTuple):
    variance: Float[Array, ""]  # of the measurement noise
    drift: Float[Array, ""]  # the variance of the signal's steps, where it has no beat model


def by_phase(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], phase: Float[Array, " n"]
) -> tuple[Float[Array, " bins"], Float[Array, " bins"]]:
    """The mean beat, and the weight of each of its bins."""
    index = jnp.clip(((phase + jnp.pi) * BINS / (2 * jnp.pi)).astype(int), 0, BINS - 1)
    counts, sums = sums_by_index(jnp.stack([valid, samples], -1), index, BINS).T
    counts = lax.stop_gradient(counts)
    # A pause crowds the bins of diastole, which must not outweigh the waves.
    return sums / nonzero(counts), jnp.minimum(counts / nonzero(counts.mean()), 1.5)


def fit_kernels(mean: Float[Array, " bins"], weight: Float[Array, " bins"], count: int) -> Kernels:
    phase, constant = jnp.asarray(BIN_PHASE, mean.dtype), lax.stop_gradient(mean)
    found = refine(pursue(BIN_PHASE, constant, weight, count), phase, constant, weight, FIT_STEPS)
    return with_implicit_derivative(found, phase, mean, weight)


def evaluated(
    kernels: Kernels, phase: Float[Array, " n"], pace: Array
) -> tuple[Array, Array, Array]:
    """g, dg/dφ, and the kernels' part of F Q Fᵀ for a step of `pace` radians.

    The deviations are a tenth of aⱼ for the amplitude, and a tenth of bⱼ for width and centre.
    """
    a, b, (distance, e) = kernels.amplitude, kernels.width, kernels.bumps(phase)
    u = distance**2
    by_amplitude, by_width, by_centre = u, u * (2 - u) ** 2, (1 - u) ** 2
    variance = (0.1 * a * pace / b) ** 2 @ (e**2 * (by_amplitude + by_width + by_centre))
    return kernels.offset + a @ e, -a / b @ (distance * e), variance


def along(kernels: Kernels, phase: Float[Array, " n"], pace: Array) -> tuple[Array, Array, Array]:
    """`evaluated`, from a table if the window is long. Float64 asks for every digit."""
    if phase.size <= 2 * KNOTS or kernels.amplitude.dtype != np.float32:
        return evaluated(kernels, phase, pace)
    # Every beat passes the same phases, so the values are worked out once and looked up.
    step = 2 * np.pi / KNOTS
    table = jnp.stack(evaluated(kernels, jnp.asarray(step * np.arange(KNOTS) - np.pi), pace))
    place = (phase + np.pi) / step
    knot, t = jnp.floor(place).astype(int) % KNOTS, place - jnp.floor(place)
    here, rise = (x[:, knot] for x in (table, jnp.roll(table, -1, 1) - table))
    g, slope, variance = here + t * rise
    return g - t * (1 - t) * step / 2 * rise[1], slope, variance


def noise_around_beats(
    residual: Float[Array, " n"], valid: Bool[Array, " n"], phase: Float[Array, " n"]
) -> Noise:
    """What the mean beat leaves outside the QRS is taken for noise."""
    quiet = jnp.where(jnp.abs(phase) > QRS_PHASE, valid.astype(float), 0)
    return Noise(_mean(residual**2, quiet) + NOISE_FLOOR, jnp.zeros(()))


def noise_without_beats(samples: Float[Array, " n"], valid: Bool[Array, " n"]) -> Noise:
    """A random walk in white noise: second differences of the noise have six times its variance."""
    seen = valid.astype(float)
    bends = samples[2:] - 2 * samples[1:-1] + samples[:-2]
    bend = _mean(jnp.abs(bends), seen[2:] * seen[1:-1] * seen[:-2])
    variance = np.pi / 2 * bend**2 / 6 + NOISE_FLOOR
    step = _mean(jnp.diff(samples) ** 2, seen[1:] * seen[:-1])
    return Noise(variance, jnp.maximum(step - 2 * variance, 0.05 * variance))


def _mean(values: Float[Array, " n"], weight: Float[Array, " n"]) -> Array:
    return values @ weight / nonzero(weight.sum())
