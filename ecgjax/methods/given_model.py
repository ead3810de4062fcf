"""An extended Kalman filter on one signal whose phase, kernels and noise variance are given."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ecgjax.beats.phase import rhythm_of_phase, wrap
from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.scans.dispatch import with_fused_scans
from ecgjax.filters.dynamics import Input, Params
from ecgjax.methods import kalman as kalman_filters
from ecgjax.methods.base import Kalman
from ecgjax.methods.leads import levels_of
from ecgjax.model import mean_beat
from ecgjax.model.kernels import Kernels


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """The distribution of the state, given the samples so far or, for a smoother, all of them.

    Attributes:
        mean: The estimate of the clean signal, in the samples' shape and unit.
        variance: The variance of that estimate's error, in the unit squared.
        covariance: The 2×2 covariance of the phase, in radians, and the amplitude. It adds two axes
            to the samples' shape.
        log_likelihood: For each signal, the sum over its samples of the log-density of each,
            given those before it. Missing samples add nothing.
    """

    mean: Float[Array, "*batch n"]
    variance: Float[Array, "*batch n"]
    covariance: Float[Array, "*batch n 2 2"]
    log_likelihood: Float[Array, "*batch"]


def posterior(
    samples: Float[Array, " n"],
    phase: Float[Array, " n"],
    kernels: Kernels,
    noise_variance: Float[Array, ""],
    *,
    params: Params,
    kalman: Kalman,
    fs: float,
) -> Posterior:
    # Dividing the signal by `unit` changes no result, but keeps determinants in float32's range.
    unit = lax.stop_gradient(jnp.sqrt(noise_variance + jnp.max(kernels.amplitude**2)))
    has_phase, (phase_step, spread) = jnp.isfinite(phase), rhythm_of_phase(phase)
    valid, phase = has_phase & jnp.isfinite(samples), wrap(jnp.where(has_phase, phase, 0))
    template, *shape = mean_beat.evaluate(kernels.scaled(1 / unit), phase, phase_step)
    residual = jnp.where(valid, jnp.where(valid, samples, 0) / unit - template, jnp.nan)
    inputs = Input(residual, *(has_phase * x for x in shape), phase)  # type: ignore[call-arg]

    # The template's power excludes its mean, so that a constant offset does not change the filter.
    share = has_phase / nonzero(has_phase.sum())
    power = share @ (template - share @ template) ** 2
    levels = levels_of(
        phase_step, spread, power, mean_beat.Noise(noise_variance / unit**2, 0 * unit)
    )
    run = partial(kalman_filters.estimates, kalman)
    (mean, P), likelihood = with_fused_scans(run, params.per_sample(fs), levels, inputs)

    def recorded(x: Array) -> Array:
        return jnp.where(has_phase, x, jnp.nan)

    a, b, d = map(recorded, (P.a, unit * P.b, unit**2 * P.d))
    return Posterior(
        recorded(unit * (template + mean.amplitude)),
        d,
        jnp.stack([a, b, b, d], -1).reshape(-1, 2, 2),
        jnp.sum(likelihood - jnp.log(unit), where=valid),
    )
