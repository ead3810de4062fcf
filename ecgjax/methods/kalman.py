"""`ekf`, `eks`, `diff-ekf` and `diff-eks`: one beat model, two filters, smoothed or not."""

from functools import partial
from types import ModuleType
from typing import Any

import jax
from jaxtyping import Array, Float

from ecgjax.conditioning.grid import Grid
from ecgjax.execution.scans.blocks import Step, blockwise_scan
from ecgjax.execution.scans.dispatch import with_fused_scans
from ecgjax.filters import associative, smoother
from ecgjax.filters.dynamics import Backward, Gaussian, Input, Levels, Params, previous_state
from ecgjax.methods import leads
from ecgjax.methods.base import Algorithm, Filtered, Kalman, Wanted, Window, log_normal
from ecgjax.methods.leads import Fitted, Lead


def algorithm(module: ModuleType, smooth: bool) -> Algorithm:
    kalman = Kalman(module, smooth)
    return leads.algorithm(partial(_apply, kalman))._replace(kalman=kalman)


def _apply(
    kalman: Kalman,
    params: Params,
    _: object,
    fitted: Fitted,
    window: Window,
    grid: Grid,
    wanted: Wanted,
) -> Filtered:
    params = params.per_sample(grid.fs)

    def run(lead: Lead) -> Filtered:
        given = params, lead.levels, lead.inputs
        if wanted == "likelihood":
            return Filtered(log_likelihood=estimates(kalman._replace(smooth=False), *given)[1])
        mean, covariance = estimates(kalman, *given, with_covariance=wanted == "variance")[0]
        return Filtered(
            lead.template + mean.amplitude, covariance.d if wanted == "variance" else None
        )

    return leads.each(run, fitted, window, grid)


def estimates(
    kalman: Kalman, params: Params, levels: Levels, inputs: Input, with_covariance: bool = True
) -> tuple[Gaussian, Float[Array, " n"]]:
    """Return the state at each sample, and each sample's log-likelihood.

    Results that the caller does not use are removed when JAX compiles.
    """

    def needed(moments: Any) -> Any:
        return moments if with_covariance else moments._replace(covariance=None)

    @partial(jax.checkpoint, prevent_cse=False)
    def forward(state: Any, now: Input) -> tuple[Any, Any]:
        # `levels` is constant. If it came from the carry, a gradient would store it for each step.
        state, output = kalman.module.step(params, state._replace(levels=levels), now)
        kept = needed(output.backward if kalman.smooth else output.filtered)
        return state, (kept, output.innovation, output.innovation_variance)

    start = kalman.module.init(params, levels)
    last, (states, *innovations) = _scan_forward(kalman.module, params, forward, start, inputs)
    if kalman.smooth:
        end = smoother.init(params, needed(last.estimate))
        states = _scan_backward(partial(smoother.step, params), end, states)[1]
    return states, log_normal(*innovations)


def resume(module: ModuleType, params: Params, state: Any, inputs: Input) -> tuple[Any, Array]:
    """Continue from `state`. Return the last state, and the denoised samples minus the template."""

    def loops(params: Params, state: Any, inputs: Input) -> tuple[Any, Array]:
        def step(state: Any, now: Input) -> tuple[Any, Array]:
            state, output = module.step(params, state, now)
            return state, output.filtered.mean.amplitude

        return _scan_forward(module, params, step, state, inputs)

    return with_fused_scans(loops, params, state, inputs)


def _scan_forward(module: ModuleType, params: Params, step: Step, start: Any, inputs: Input) -> Any:
    def summarise(before: Any, now: Input) -> tuple[Any, Any]:
        # Apart from its estimate, a state depends only on the last input.
        before = before._replace(estimate=start.estimate, levels=start.levels)
        after = module.step(params, before, now)[0]._replace(estimate=start.estimate)
        element = associative.of_sample(module.system(params, before, now))
        return after, (element, after._replace(estimate=None, levels=None))

    def join(first: Any, second: Any) -> Any:
        return associative.combine(first[0], second[0]), second[1]

    def propagate(state: Any, over: Any) -> Any:
        return over[1]._replace(
            estimate=associative.propagate(state.estimate, over[0]), levels=state.levels
        )

    return blockwise_scan(step, start, inputs, summarise, join, propagate)


def _scan_backward(step: Step, start: Gaussian, kernels: Backward) -> Any:
    join, propagate = associative.combine_backward, lambda state, over: previous_state(over, state)
    return blockwise_scan(
        step, start, kernels, lambda state, kernel: (state, kernel), join, propagate, reverse=True
    )
