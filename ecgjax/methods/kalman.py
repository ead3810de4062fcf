"""`ekf`, `eks`, `diff-ekf` and `diff-eks`: one beat model, two filters, smoothed or not."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.beats import phase as phases
from ecgjax.conditioning.grid import Grid
from ecgjax.execution import scan
from ecgjax.execution.blocks import Step, summable_scan
from ecgjax.execution.skipping import if_needed, map_needed
from ecgjax.execution.vectors import count
from ecgjax.filters import diff_ekf, smoother, stretches
from ecgjax.filters.dynamics import Backward, Gaussian, Input, Levels, Params, look_back
from ecgjax.methods.base import Filtered, Method, Wanted, Window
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
        template, slope, shape_variance = mean_beat.along(kernels, phase, pace)
        noise = jax.tree.map(
            partial(jnp.where, usable),
            mean_beat.noise_around_beats(samples - template, valid, phase),
            if_needed(~usable, mean_beat.noise_without_beats, samples, valid),
        )
        power = jnp.sum(template**2, where=valid) / (count(valid) + 1)
        levels = Levels(pace**2 / 12, (pace * (spread + LEAST_SPREAD)) ** 2, power, *noise)
        return Fitted(kernels, levels, phase, template, slope, shape_variance)

    fitted = map_needed(lead, window.needed, window.samples, window.valid, window.usable)
    if window.needed is None:
        return fitted
    # The filter still runs on a lead that is a sum, and must not divide by zero there.
    return fitted._replace(levels=Levels(*(jnp.where(window.needed, x, 1) for x in fitted.levels)))


def method(module: ModuleType, smooth: bool) -> Method:
    def apply(
        params: Params, fitted: Fitted, window: Window, grid: Grid, wanted: Wanted
    ) -> Filtered:
        loops = partial(_filter, module, smooth, wanted)
        run = partial(scan.run_loops, loops, params.per_sample(grid.fs))
        inputs = inputs_of(module, fitted, window.samples, window.valid)
        output = jax.vmap(run)(fitted.levels, inputs)
        return (
            output
            if wanted == "surprise"
            else output._replace(signal=fitted.template + output.signal)
        )

    return Method(
        fit, apply, module.Params, has_one_beat=True, has_kernels=True, has_likelihood=True
    )


def inputs_of(module: ModuleType, fitted: Fitted, samples: Array, valid: Array) -> Input:
    residual = jnp.where(valid, samples - fitted.template, jnp.nan)
    phase = fitted.phase if module is diff_ekf else None  # only λ depends on it
    return Input(residual, fitted.slope, fitted.shape_variance, phase)


def resume(module: ModuleType, params: Params, state: Any, inputs: Input) -> tuple[Any, Array]:
    """The filter's state after these inputs, and its departures from the template on the way."""

    def loops(params: Params, state: Any, inputs: Input) -> tuple[Any, Array]:
        def step(state: Any, now: Input) -> tuple[Any, Array]:
            state, output = module.step(params, state, now)
            return state, output.filtered.mean.amplitude

        return _scan_forward(module, params, step, state, inputs)

    return scan.run_loops(loops, params, state, inputs)


def _filter(
    module: ModuleType, smooth: bool, wanted: Wanted, params: Params, levels: Levels, inputs: Input
) -> Filtered:
    # Writing results to memory costs more than computing them, so each pass keeps the least it can.
    def read(state: Gaussian) -> Filtered:
        return Filtered(state.mean.amplitude, None if wanted == "signal" else state.covariance.d)

    def needed(moments: Any) -> Any:
        return moments._replace(covariance=None) if wanted == "signal" else moments

    @partial(jax.checkpoint, prevent_cse=False)
    def forward(state: Any, now: Input) -> tuple[Any, Any]:
        # The levels never change. Read from the state, a gradient would keep them for each sample.
        state, output = module.step(params, state._replace(levels=levels), now)
        if wanted == "surprise":
            return state, (output.innovation, output.innovation_variance)
        return state, needed(output.backward) if smooth else read(output.filtered)

    def backward(state: Gaussian, kernel: Any) -> tuple[Gaussian, Filtered]:
        state, smoothed = smoother.step(params, state, kernel)
        return state, read(smoothed)

    last, outputs = _scan_forward(module, params, forward, module.init(params, levels), inputs)
    if wanted == "surprise":
        innovation, variance = outputs
        return Filtered(surprise=(jnp.log(2 * jnp.pi * variance) + innovation**2 / variance) / 2)
    if not smooth:
        return outputs
    start = smoother.init(params, needed(last.estimate))
    return _scan_backward(backward, start, outputs)[1]


def _scan_forward(module: ModuleType, params: Params, step: Step, start: Any, inputs: Input) -> Any:
    def summarise(before: Any, now: Input) -> tuple[Any, Any]:
        # But for its estimate, a state follows from the last input alone.
        before = before._replace(estimate=start.estimate, levels=start.levels)
        after = module.step(params, before, now)[0]._replace(estimate=start.estimate)
        stretch = stretches.of_sample(module.system(params, before, now))
        return after, (stretch, after._replace(estimate=None, levels=None))

    def join(first: Any, second: Any) -> Any:
        return stretches.join(first[0], second[0]), second[1]

    def leap(state: Any, over: Any) -> Any:
        return over[1]._replace(
            estimate=stretches.leap(state.estimate, over[0]), levels=state.levels
        )

    return summable_scan(step, start, inputs, summarise, join, leap)


def _scan_backward(step: Step, start: Gaussian, kernels: Backward) -> Any:
    join, leap = stretches.join_backward, lambda state, over: look_back(over, state)
    return summable_scan(
        step, start, kernels, lambda state, kernel: (state, kernel), join, leap, reverse=True
    )
