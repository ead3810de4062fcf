"""The mean beat by phase, its kernels, and the noise levels that follow from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.model.kernels import Kernels, pursue, refine

BINS = 256
BIN_PHASE = ((np.arange(BINS) + 0.5) * 2 * np.pi / BINS - np.pi).astype(np.float32)
FIT_STEPS = 30
QRS_PHASE = np.pi / 6
NOISE_FLOOR = 1e-5  # of the signal's power; keeps a synthetic signal's covariances invertible


class Noise(NamedTuple):
    variance: Float[Array, ""]  # of the measurement noise
    drift: Float[Array, ""]  # the variance of the signal's steps, where it has no beat model


def fit_kernels(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], phase: Float[Array, " n"], count: int
) -> Kernels:
    index = jnp.clip(((phase + jnp.pi) * BINS / (2 * jnp.pi)).astype(int), 0, BINS - 1)
    counts = jnp.zeros(BINS).at[index].add(valid)
    mean = jnp.zeros(BINS).at[index].add(samples) / nonzero(counts)
    # A pause crowds the bins of diastole, which must not outweigh the waves.
    weight = jnp.minimum(counts / nonzero(counts.mean()), 1.5)
    start = pursue(BIN_PHASE, mean, weight, count)
    return refine(start, jnp.asarray(BIN_PHASE), mean, weight, FIT_STEPS)


def shape_variance(kernels: Kernels, phase: Float[Array, " n"], pace: Array) -> Float[Array, " n"]:
    """The kernels' part of F Q Fᵀ, for a step of `pace` radians.

    The deviations are a tenth of aⱼ for the amplitude, and a tenth of bⱼ for width and centre.
    """

    def term(a: Array, b: Array, distance: Array, e: Array) -> Array:
        u = distance**2
        by_amplitude, by_width, by_centre = u, u * (2 - u) ** 2, (1 - u) ** 2
        return (0.1 * a * pace / b * e) ** 2 * (by_amplitude + by_width + by_centre)

    return kernels.total(term, phase)


def noise_around_beats(
    residual: Float[Array, " n"], valid: Bool[Array, " n"], phase: Float[Array, " n"]
) -> Noise:
    """What the mean beat leaves outside the QRS is taken for noise."""
    quiet = valid & (jnp.abs(phase) > QRS_PHASE)
    return Noise(_mean(residual**2, quiet) + NOISE_FLOOR, jnp.zeros(()))


def noise_without_beats(samples: Float[Array, " n"], valid: Bool[Array, " n"]) -> Noise:
    """A random walk in white noise: second differences of the noise have six times its variance."""
    bend = _mean(jnp.abs(jnp.diff(samples, 2)), valid[2:] & valid[1:-1] & valid[:-2])
    variance = np.pi / 2 * bend**2 / 6 + NOISE_FLOOR
    step = _mean(jnp.diff(samples) ** 2, valid[1:] & valid[:-1])
    return Noise(variance, jnp.maximum(step - 2 * variance, 0.05 * variance))


def _mean(values: Array, where: Array) -> Array:
    return jnp.sum(values, where=where) / nonzero(where.sum())
