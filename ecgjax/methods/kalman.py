"""`ekf`, `eks`, `diff-ekf` and `diff-eks`: one beat model, two filters, smoothed or not."""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.beats import phase as phases
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.scan import scan
from ecgjax.filters import smoother
from ecgjax.filters.dynamics import Input, Levels, Params
from ecgjax.methods.base import Estimate, Method, Window
from ecgjax.model import mean_beat
from ecgjax.model.kernels import Kernels

KERNELS = 12
LEAST_SPREAD = 0.01  # of the RR interval; a paced rhythm has none, and ω needs some


class Fitted(NamedTuple):
    kernels: Kernels
    levels: Levels
    phase: Float[Array, "leads n"]
    template: Float[Array, "leads n"]  # g(phase)
    slope: Float[Array, "leads n"]
    shape_variance: Float[Array, "leads n"]


def fit(window: Window, grid: Grid, kernel_count: int | None) -> Fitted:
    interval, spread = phases.rhythm(window.beats, grid)
    phase, pace = phases.assign(window.beats, interval, grid), 2 * jnp.pi / interval

    def lead(samples: Array, valid: Array, usable: Array) -> Fitted:
        kernels = mean_beat.fit_kernels(samples * usable, valid, phase, kernel_count or KERNELS)
        template = kernels(phase)
        noise = jax.tree.map(
            partial(jnp.where, usable),
            mean_beat.noise_around_beats(samples - template, valid, phase),
            mean_beat.noise_without_beats(samples, valid),
        )
        power = jnp.sum(template**2, where=valid) / (valid.sum() + 1)
        levels = Levels(pace**2 / 12, (pace * (spread + LEAST_SPREAD)) ** 2, power, *noise)
        shape_variance = mean_beat.shape_variance(kernels, phase)
        return Fitted(kernels, levels, phase, template, kernels.slope(phase), shape_variance)

    return jax.vmap(lead)(window.samples, window.valid, window.usable)


def method(module: ModuleType, smooth: bool) -> Method:
    def lead(params: Params, fitted: Fitted, samples: Array, valid: Array) -> Estimate:
        residual = jnp.where(valid, samples - fitted.template, jnp.nan)
        inputs = Input(residual, fitted.slope, fitted.shape_variance, fitted.phase)
        output = scan(module.step, params, module.init(params, fitted.levels), inputs)
        state = output.filtered
        if smooth:
            last = smoother.init(params, jax.tree.map(lambda x: x[-1], state))
            state = scan(smoother.step, params, last, output.backward, reverse=True)
        variance = output.innovation_variance
        surprise = (jnp.log(2 * jnp.pi * variance) + output.innovation**2 / variance) / 2
        return Estimate(fitted.template + state.mean.amplitude, state.covariance.d, surprise)

    def apply(params: Params, fitted: Fitted, window: Window, grid: Grid) -> Estimate:
        return jax.vmap(partial(lead, params.per_sample(grid.fs)))(fitted, *window[:2])

    return Method(fit, apply, module.Params, has_kernels=True)
