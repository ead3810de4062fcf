"""`ekf`, `eks`, `diff-ekf` and `diff-eks`: one beat model, two filters, smoothed or not."""

from functools import partial
from types import ModuleType
from typing import Any

import jax
from jaxtyping import Array

from ecgjax.conditioning.grid import Grid
from ecgjax.execution.hints import with_quick_scans
from ecgjax.execution.parallel_scan import Step, summable_scan
from ecgjax.filters import smoother, stretches
from ecgjax.filters.dynamics import Backward, Gaussian, Input, Params, look_back
from ecgjax.methods import leads
from ecgjax.methods.base import Algorithm, Filtered, Wanted, Window, log_normal
from ecgjax.methods.leads import Fitted, Lead


def algorithm(module: ModuleType, smooth: bool) -> Algorithm:
    apply = partial(_apply, module, smooth)
    return Algorithm(leads.fit, apply, has_one_beat=True, has_kernels=True, has_likelihood=True)


def _apply(
    module: ModuleType,
    smooth: bool,
    params: Params,
    _: object,
    fitted: Fitted,
    window: Window,
    grid: Grid,
    wanted: Wanted,
) -> Filtered:
    run = partial(_filter, module, smooth, wanted, params.per_sample(grid.fs))
    return leads.each(run, fitted, window, grid)


def resume(module: ModuleType, params: Params, state: Any, inputs: Input) -> tuple[Any, Array]:
    """The filter's state after these inputs, and its departures from the template on the way."""

    def loops(params: Params, state: Any, inputs: Input) -> tuple[Any, Array]:
        def step(state: Any, now: Input) -> tuple[Any, Array]:
            state, output = module.step(params, state, now)
            return state, output.filtered.mean.amplitude

        return _scan_forward(module, params, step, state, inputs)

    return with_quick_scans(loops, params, state, inputs)


def _filter(
    module: ModuleType, smooth: bool, wanted: Wanted, params: Params, lead: Lead
) -> Filtered:
    # Writing results to memory costs more than computing them, so each pass keeps the least it can.
    def read(state: Gaussian) -> tuple[Array, Array | None]:
        return state.mean.amplitude, None if wanted == "signal" else state.covariance.d

    def needed(moments: Any) -> Any:
        return moments._replace(covariance=None) if wanted == "signal" else moments

    @partial(jax.checkpoint, prevent_cse=False)
    def forward(state: Any, now: Input) -> tuple[Any, Any]:
        # The levels never change. Read from the state, a gradient would keep them for each sample.
        state, output = module.step(params, state._replace(levels=lead.levels), now)
        if wanted == "likelihood":
            return state, (output.innovation, output.innovation_variance)
        return state, needed(output.backward) if smooth else read(output.filtered)

    def backward(state: Gaussian, kernel: Any) -> tuple[Gaussian, Any]:
        state, smoothed = smoother.step(params, state, kernel)
        return state, read(smoothed)

    start = module.init(params, lead.levels)
    last, outputs = _scan_forward(module, params, forward, start, lead.inputs)
    if wanted == "likelihood":
        return Filtered(log_likelihood=log_normal(*outputs))
    if smooth:
        outputs = _scan_backward(backward, smoother.init(params, needed(last.estimate)), outputs)[1]
    departure, variance = outputs
    return Filtered(lead.template + departure, variance)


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
