"""The one place that knows how to make a filter's scans fast on a CPU.

XLA's CPU runtime dispatches every operation of a loop body on its own, which costs far more than
a 2×2 Kalman step does. An experimental attribute has it compile the loops as one function instead.
Other devices take the plain path, which gives the same values.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.experimental.xla_metadata import set_xla_metadata

Loops = Callable[..., Any]


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def run_loops(loops: Loops, *arguments: Any) -> Any:
    """`loops(*arguments)`, for a function of scans that takes all its arrays as arguments."""
    return _tuned(loops, arguments) if on_cpu() else loops(*arguments)


# Autodiff would split the call and lose its attribute, so the gradient is a call of its own.
@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _tuned(loops: Loops, arguments: tuple[Any, ...]) -> Any:
    return _compiled_whole(loops)(*arguments)


def _forward(loops: Loops, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    moving = jax.tree.map(lambda x: x.value if x.perturbed else None, arguments)
    arguments = custom_vjp_primal_tree_values(arguments)
    return _tuned(loops, arguments), (arguments, moving)


def _backward(loops: Loops, saved: Any, d_result: Any) -> tuple[Any]:
    arguments, moving = saved
    is_moving = jax.tree.map(lambda _, x: x is not None, arguments, moving)

    def pull_back(arguments: tuple[Any, ...], d_result: Any) -> Any:
        def of_moving(moving: Any) -> Any:
            return loops(*jax.tree.map(lambda x, m: x if m is None else m, arguments, moving))

        at = jax.tree.map(lambda x, flag: x if flag else None, arguments, is_moving)
        return jax.vjp(of_moving, at)[1](d_result)[0]

    d_result = jax.tree.map(
        lambda d: jnp.zeros(d.shape, d.dtype) if isinstance(d, SymbolicZero) else d, d_result
    )
    return (_compiled_whole(pull_back)(arguments, d_result),)


_tuned.defvjp(_forward, _backward, symbolic_zeros=True)


def _compiled_whole(loops: Loops) -> Loops:
    # XLA aborts the process if such a call has a parameter that it does not use. So the call
    # also returns one element of each, and none is a constant, which XLA would move inside.
    def using_all(*arguments: Any) -> Any:
        return loops(*arguments), [x[(0,) * x.ndim] for x in jax.tree.leaves(arguments)]

    @custom_vmap
    def call(*arguments: Any) -> Any:
        unforeseen = lax.optimization_barrier(True)
        arguments = jax.tree.map(lambda x: jnp.where(unforeseen, x, jnp.zeros_like(x)), arguments)
        results = jax.jit(using_all)(*arguments)
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    @call.def_vmap
    def with_signals_last(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        """Each step then reads and writes whole vectors."""
        flags = tuple(batched)

        def relaid(change: Callable[[Any], Any]) -> Any:
            return jax.tree.map(
                lambda x, flag: change(jnp.asarray(x)) if flag else x, arguments, flags
            )

        if size == 1:  # an axis of one would only cost copies between equal layouts
            result = jax.tree.map(lambda x: x[None], call(*relaid(lambda x: x[0])))
        else:
            axes = jax.tree.map(lambda flag: -1 if flag else None, flags)
            wide = _compiled_whole(jax.vmap(loops, axes, -1))
            result = wide(*relaid(lambda x: jnp.moveaxis(x, 0, -1)))
            result = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return call
