"""A filter's scans as one compiled function, with the signals side by side in the vector units.

XLA's CPU runtime dispatches every operation of a loop body on its own, which costs far more than
a 2×2 Kalman step does. An experimental attribute has it compile the loops as one function instead.
A transformation would split that function and lose the attribute. So the loops are a primitive,
whose every rule makes a new such primitive of the transformed loops.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, Var, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir, partial_eval

from ecgjax.execution.budget import CPU_TILE
from ecgjax.execution.cpu.barriers import in_memory, is_tunable

# XLA fails or aborts on what it cannot put into such a function, as a scatter or a matrix product.
SAFE = re.compile(
    "abs|add(_any)?|and|atan2|broadcast_in_dim|ceil|checkpoint|clamp|closed_call|concatenate|cond|"
    "convert_element_type|copy|cos|custom_jvp_call|div|dynamic(_update)?_slice|eq|erfc?|"
    "exp(2|m1)?|floor|gather|[gl][et]|(integer_)?pow|iota|is_finite|jit|log(1p|istic)?|max|min|mul|"
    "ne|neg|not|optimization_barrier|or|pad|pvary|reduce_(and|max|min|or|precision|sum)|rem|remat2|"
    "reshape|rev|round|r?sqrt|scan|select_n|sign|sin|slice|split|square|squeeze|stack|"
    "stop_gradient|sub|tanh|transpose|unstack|while|xor"
)
SAFE_TYPES = ("bool", "int32", "int64", "float32", "float64")
MOST_REDUCED = 2048  # numbers; a longer sum goes to a library, as a matrix product does

Loops = Callable[..., Any]

_loops = Primitive("ecgjax_loops")
_loops.multiple_results = True


def with_quick_scans(function: Loops, *arguments: Any) -> Any:
    """Neighbouring scans go together, with what lies between them. The rest runs plainly."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(_with_loops(program))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_loops(program: Any) -> Any:
    # First without what no result needs, such as covariances that a scan would keep.
    whole, equations = partial_eval.dce_jaxpr(program.jaxpr, True, instantiate=True)[0], []
    for is_safe, group in groupby(whole.eqns, partial(_is_safe, signals=CPU_TILE)):
        run = [*group]
        scans = [at for at, eqn in enumerate(run) if is_safe and _has_scan(eqn)]
        if scans:
            run[scans[0] : scans[-1] + 1] = [_as_loops(whole, run[scans[0] : scans[-1] + 1])]
        for eqn in run:
            if eqn.primitive.name == "jit" and _has_scan(eqn):
                eqn = eqn.replace(params=eqn.params | {"jaxpr": _with_loops(eqn.params["jaxpr"])})
            equations.append(eqn)
    return ClosedJaxpr(whole.replace(eqns=equations), program.consts)


def _as_loops(whole: Any, run: list[Any]) -> Any:
    """One equation in place of these."""
    made = [x for eqn in run for x in eqn.outvars]
    read = dict.fromkeys(x for eqn in run for x in eqn.invars if isinstance(x, Var))
    others = (x for eqn in whole.eqns if not any(eqn is own for own in run) for x in eqn.invars)
    needed = {x for x in (*others, *whole.outvars) if isinstance(x, Var)}
    ends: dict[str, Any] = {
        "invars": [x for x in read if x not in made],
        "outvars": [x for x in made if x in needed],
    }
    info = whole.debug_info.with_unknown_names()
    program = ClosedJaxpr(Jaxpr((), eqns=run, debug_info=info, **ends), ())
    params = {"program": program, "derivative_of": None, "lanes_of": None}
    return run[0].replace(primitive=_loops, params=params, **ends)


def _inside(eqn: Any) -> list[Any]:
    return [inner for program in jaxprs_in_params(eqn.params) for inner in program.eqns]


def _has_scan(eqn: Any) -> bool:
    return eqn.primitive.name == "scan" or any(map(_has_scan, _inside(eqn)))


def _is_safe(eqn: Any, signals: int = 1) -> bool:
    name, arrays = eqn.primitive.name, [x.aval for x in (*eqn.invars, *eqn.outvars)]
    if not all(str(getattr(x, "dtype", "")) in SAFE_TYPES and x.size for x in arrays):
        return False
    if not SAFE.fullmatch(name) or ("reduce" in name and signals * arrays[0].size > MOST_REDUCED):
        return False
    return all(_is_safe(inner, signals) for inner in _inside(eqn))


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
        gradients = iter(_bind(partial(pull, *derivative_of), (at, cotangents)))
    else:  # a linear function has the same derivative everywhere
        at = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in arguments]
        gradients = iter(_bind(partial(pull, program, linear), (at, cotangents)))
    return [next(gradients) if is_linear else None for is_linear in linear]


def _batch(
    _: Any, arguments: Sequence[Any], axes: Sequence[Any], *, program: Any, **rest: Any
) -> Any:
    """With the signals last, each step reads and writes whole vectors."""
    if all(axis is None for axis in axes):
        return _loops.bind(*arguments, program=program, **rest), [None] * len(program.out_avals)
    if not rest["lanes_of"]:  # a transpose is quick only on its own
        arguments = in_memory(list(arguments))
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
        results = [in_memory(jnp.moveaxis(x, -1, 0)) for x in _side_by_side(program, axes, last)]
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
        in_memory(x) if x.ndim > 1 else jnp.where(unforeseen, x, jnp.zeros_like(x))
        for x in arguments
    ]
    results = jax.jit(using_all)(*opaque)
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]


def _lower(context: Any, *arguments: Any, program: Any, **_: Any) -> Any:
    # Asked anew, since a transformation may have brought in other operations.
    is_safe = is_tunable(context) and all(map(_is_safe, program.eqns))
    function = partial(_as_one_function, program) if is_safe else jaxpr_as_fun(program)
    return mlir.lower_fun(function, multiple_results=True)(context, *arguments)


_loops.def_impl(lambda *arguments, program, **_: jaxpr_as_fun(program)(*arguments))
_loops.def_abstract_eval(lambda *_, program, **__: program.out_avals)
ad.primitive_jvps[_loops] = _jvp
ad.primitive_transposes[_loops] = _transpose
batching.fancy_primitive_batchers[_loops] = _batch
mlir.register_lowering(_loops, _lower)
