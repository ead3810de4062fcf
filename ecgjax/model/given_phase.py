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

# Heart rates to try, in beats a minute. The five waves have bounds in seconds, and a phase alone
# does not give the duration of a beat.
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
    """Fit kernels to the samples by least squares.

    The fit begins at `start`. If that is None, it begins with kernels that are placed on the mean
    beat: `placed` is their number, or "PQRST" for the five standard waves.
    """
    valid = jnp.isfinite(samples) & jnp.isfinite(phase)
    samples, phase = jnp.where(valid, samples, 0), wrap(jnp.where(valid, phase, 0))
    # The result does not depend on this normalisation, so the level and the unit need no gradient.
    weight, measured = valid.astype(samples.dtype), lax.stop_gradient(samples)
    level = weight @ measured / nonzero(weight.sum())
    unit = nonzero(jnp.sqrt(weight @ (measured - level) ** 2 / nonzero(weight.sum())))
    samples = weight * (samples - level) / unit

    detached = lax.stop_gradient((phase, samples, weight))
    if start is None:
        first = _initial_kernels(*mean_beat.by_phase(detached[1], valid, detached[0]), placed)
    else:
        first = lax.stop_gradient(start.replace(offset=start.offset - level).scaled(1 / unit))
    found = least_squares.minimise(first, *detached, optimizer, steps)
    found = least_squares.with_implicit_derivative(found, phase, samples, weight).scaled(unit)
    return found.replace(offset=found.offset + level)


def _initial_kernels(
    mean: Float[Array, " bins"], weight: Float[Array, " bins"], choice: Any
) -> Kernels:
    if choice != "PQRST":
        return pursue(mean_beat.BIN_PHASE, mean, weight, choice)
    omegas = jnp.asarray(2 * np.pi * HEART_RATES / 60, mean.dtype)
    fits = jax.vmap(partial(five_waves.fit, mean, weight))(omegas)
    return fits[((fits.sum(jnp.asarray(mean_beat.BIN_PHASE)) - mean) ** 2 @ weight).argmin()]
