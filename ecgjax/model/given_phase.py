"""Fitting kernels to one signal whose phase is given."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.beats.phase import wrap
from ecgjax.conditioning.baseline import nonzero
from ecgjax.model import five_waves, least_squares, mean_beat
from ecgjax.model.kernels import Kernels, pursue

# Beats a minute. The five waves are sought by their times, which a phase alone does not tell.
HEART_RATES = np.array([45, 65, 95, 140])


def fit(
    samples: Float[Array, " n"],
    phase: Float[Array, " n"],
    start: Kernels | None = None,
    *,
    placed: int | Literal["PQRST"] | None,
    optimizer: Any,
    steps: int,
) -> Kernels:
    """From `start`, or else from kernels that are `placed` on the mean beat."""
    valid = jnp.isfinite(samples) & jnp.isfinite(phase)
    samples, phase = jnp.where(valid, samples, 0), wrap(jnp.where(valid, phase, 0))
    # The fit is the same at any level and in any unit, so neither needs a derivative.
    weight, measured = valid.astype(samples.dtype), lax.stop_gradient(samples)
    level = weight @ measured / nonzero(weight.sum())
    unit = nonzero(jnp.sqrt(weight @ (measured - level) ** 2 / nonzero(weight.sum())))
    samples = weight * (samples - level) / unit

    constant = lax.stop_gradient((phase, samples, weight))
    if start is None:
        first = _placed(*mean_beat.by_phase(constant[1], valid, constant[0]), placed)
    else:
        first = lax.stop_gradient(start.replace(offset=start.offset - level).scaled(1 / unit))
    found = least_squares.minimise(first, *constant, optimizer, steps)
    found = least_squares.with_implicit_derivative(found, phase, samples, weight).scaled(unit)
    return found.replace(offset=found.offset + level)


def _placed(mean: Float[Array, " bins"], weight: Float[Array, " bins"], choice: Any) -> Kernels:
    if choice != "PQRST":
        return pursue(mean_beat.BIN_PHASE, mean, weight, choice)
    paces = jnp.asarray(2 * np.pi * HEART_RATES / 60, mean.dtype)
    tried = jax.vmap(partial(five_waves.fit, mean, weight))(paces)
    return tried[((tried.sum(jnp.asarray(mean_beat.BIN_PHASE)) - mean) ** 2 @ weight).argmin()]
