"""The one place that knows how to make a filter's scans fast on a CPU.

XLA's CPU runtime dispatches every operation of a loop body on its own, which costs far more than
a 2×2 Kalman step does. An experimental attribute has it compile the loops as one function instead.
A transformation would split that function and lose the attribute. So the loops are a primitive,
whose every rule makes a new such primitive of the transformed loops.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ecgjax.execution.platforms import on_cpu
from ecgjax.execution.storing import is_tunable, stored

Loops = Callable[..., Any]

_loops = Primitive("ecgjax_loops")
_loops.multiple_results = True


def run_loops(loops: Loops, *arguments: Any) -> Any:
    """`loops(*arguments)`, for scans that take all their arrays as arguments and never scatter."""
    if not on_cpu():
        return loops(*arguments)
    return _bind(loops, arguments)


def _bind(
    loops: Loops, arguments: Sequence[Any], derivative_of: Any = None, lanes_of: Any = None
) -> Any:
    program, shapes = jax.make_jaxpr(loops, return_shape=True)(*arguments)
    origins = {"derivative_of": derivative_of, "lanes_of": lanes_of}
    results = _loops.bind(*jax.tree.leaves(arguments), program=program, **origins)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _of_some(program: Any, fixed: Sequence[Any]) -> Loops:
    """The program as a function of a list with the arguments that are None in `fixed`."""

    def function(given: list[Any]) -> list[Any]:
        return jaxpr_as_fun(program)(
            *(g if f is None else f for f, g in zip(fixed, given, strict=True))
        )

    return function


def _where(flags: Sequence[bool], values: Sequence[Any], wanted: bool = True) -> list[Any]:
    return [value if flag == wanted else None for flag, value in zip(flags, values, strict=True)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: Any, **rest: Any) -> Any:
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)

    def push(primals: list[Any], tangents: list[Any]) -> Any:
        function = _of_some(program, _where(moving, primals, False))
        return jax.jvp(function, (_where(moving, primals),), (tangents,))[1]

    results = _loops.bind(*primals, program=program, **rest)
    return results, _bind(push, (list(primals), _where(moving, tangents)), (program, moving))


def _transpose(
    cotangents: Sequence[Any], *arguments: Any, program: Any, derivative_of: Any, **_: Any
) -> Any:
    linear = [ad.is_undefined_primal(argument) for argument in arguments]
    cotangents = [*map(ad.instantiate_zeros, cotangents)]

    def pull(source: Any, moving: Sequence[bool], at: list[Any], cotangents: list[Any]) -> Any:
        function = _of_some(source, _where(moving, at, False))
        return jax.tree.leaves(jax.vjp(function, _where(moving, at))[1](cotangents))

    if derivative_of and linear == [False] * len(derivative_of[1]) + [True] * sum(derivative_of[1]):
        # The usual case, for which the original loops' own gradient is the shorter program.
        at = list(arguments[: len(derivative_of[1])])
        slopes = iter(_bind(partial(pull, *derivative_of), (at, cotangents)))
    else:  # a linear function has the same derivative everywhere
        at = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in arguments]
        slopes = iter(_bind(partial(pull, program, linear), (at, cotangents)))
    return [next(slopes) if is_linear else None for is_linear in linear]


def _batch(
    _: Any, arguments: Sequence[Any], axes: Sequence[Any], *, program: Any, **rest: Any
) -> Any:
    """With the signals last, each step reads and writes whole vectors."""
    if all(axis is None for axis in axes):
        return _loops.bind(*arguments, program=program, **rest), [None] * len(program.out_avals)
    if not rest["lanes_of"]:  # a transpose is quick only on its own
        arguments = stored(list(arguments))
    last = [
        x if at is None else jnp.moveaxis(x, at, -1) for x, at in zip(arguments, axes, strict=True)
    ]
    axes = tuple(None if axis is None else -1 for axis in axes)
    if any(axis and x.shape[-1] == 1 for x, axis in zip(last, axes, strict=True)):
        # An axis of one would only cost copies between equal layouts.
        alone = (x[..., 0] if axis else x for x, axis in zip(last, axes, strict=True))
        results = [result[None] for result in _loops.bind(*alone, program=program, **rest)]
    elif rest["lanes_of"] and rest["lanes_of"][1] == axes:
        # Two short axes of signals fill the vector units only as one.
        lanes = next(x.shape[:-3:-1] for x, axis in zip(last, axes, strict=True) if axis)
        merged = (
            x.mT.reshape(*x.shape[:-2], -1) if axis else x
            for x, axis in zip(last, axes, strict=True)
        )
        wide = _side_by_side(rest["lanes_of"][0], axes, [*merged])
        results = [jnp.moveaxis(x.reshape(*x.shape[:-1], *lanes), -2, 0) for x in wide]
    else:
        results = [stored(jnp.moveaxis(x, -1, 0)) for x in _side_by_side(program, axes, last)]
    return results, [0] * len(results)


def _side_by_side(program: Any, axes: tuple[int | None, ...], arguments: Sequence[Any]) -> Any:
    return _bind(jax.vmap(jaxpr_as_fun(program), axes, -1), arguments, lanes_of=(program, axes))


def _as_one_function(program: Any, *arguments: Any) -> Any:
    # XLA aborts the process if such a call has a parameter that it does not use. So the call
    # also returns one element of each, and none is a constant, which XLA would move inside.
    def using_all(*arguments: Any) -> Any:
        return jaxpr_as_fun(program)(*arguments), [x[(0,) * x.ndim] for x in arguments]

    unforeseen = lax.optimization_barrier(True)
    opaque = [
        stored(x) if x.ndim > 1 else jnp.where(unforeseen, x, jnp.zeros_like(x)) for x in arguments
    ]
    results = jax.jit(using_all)(*opaque)
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]


def _lower(context: Any, *arguments: Any, program: Any, **_: Any) -> Any:
    function = partial(_as_one_function, program) if is_tunable(context) else jaxpr_as_fun(program)
    return mlir.lower_fun(function, multiple_results=True)(context, *arguments)


_loops.def_impl(lambda *arguments, program, **_: jaxpr_as_fun(program)(*arguments))
_loops.def_abstract_eval(lambda *_, program, **__: program.out_avals)
ad.primitive_jvps[_loops] = _jvp
ad.primitive_transposes[_loops] = _transpose
batching.fancy_primitive_batchers[_loops] = _batch
mlir.register_lowering(_loops, _lower)
