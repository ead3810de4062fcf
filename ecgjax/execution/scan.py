"""`lax.scan` for filter steps: the one place that knows how to make a loop fast on a CPU.

XLA's CPU runtime dispatches every operation of a loop body on its own, which costs far more than
a 2×2 Kalman step does. An experimental attribute has it compile the loop as one function instead.
Other devices take the plain path, which gives the same values.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Step = Callable[[Any, Any, Any], tuple[Any, Any]]


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def scan(step: Step, params: Any, state: Any, inputs: Any, reverse: bool = False) -> Any:
    """The outputs of `lax.scan(partial(step, params), state, inputs)`.

    `step` must take every array that it needs through its arguments.
    """
    return (_tuned if on_cpu() else plain)(step, reverse, params, state, inputs)


def plain(step: Step, reverse: bool, params: Any, state: Any, inputs: Any) -> Any:
    return lax.scan(partial(step, params), state, inputs, reverse=reverse)[1]


def _compiled_whole(loop: Callable[..., Any], *arguments: Any) -> Any:
    return set_xla_metadata(jax.jit(loop)(*arguments), xla_cpu_small_call="true", inlineable="false")


# Autodiff would build its own loops, without the attribute, so the gradient's are spelled out.
@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _tuned(step: Step, reverse: bool, params: Any, state: Any, inputs: Any) -> Any:
    return _compiled_whole(partial(plain, step, reverse), params, state, inputs)


def _forward(step: Step, reverse: bool, params: Any, state: Any, inputs: Any) -> tuple[Any, Any]:
    def remembering(params: Any, state: Any, sample: Any) -> tuple[Any, Any]:
        following, output = step(params, state, sample)
        return following, (state, output)

    states, outputs = _compiled_whole(partial(plain, remembering, reverse), params, state, inputs)
    return outputs, (params, states, inputs)


def _backward(step: Step, reverse: bool, saved: Any, d_outputs: Any) -> tuple[Any, Any, Any]:
    def loop(params: Any, states: Any, inputs: Any, d_outputs: Any) -> tuple[Any, Any, Any]:
        def pull_back(carry: Any, now: Any) -> tuple[Any, Any]:
            (d_params, d_state), (state, sample, d_output) = carry, now
            _, transpose = jax.vjp(step, params, state, sample)
            d_params_now, d_state, d_sample = transpose((d_state, d_output))
            return (jax.tree.map(jnp.add, d_params, d_params_now), d_state), d_sample

        zeros = jax.tree.map(jnp.zeros_like, (params, jax.tree.map(lambda x: x[0], states)))
        sums, d_inputs = lax.scan(pull_back, zeros, (states, inputs, d_outputs), reverse=not reverse)
        return *sums, d_inputs

    return _compiled_whole(loop, *saved, d_outputs)


_tuned.defvjp(_forward, _backward)
