"""Keeping XLA from fusing arithmetic into the operations that move numbers about.

On a CPU, arithmetic that is fused with a pad, a gather, a transpose or a concatenation becomes
scalar code, and is repeated for each reader. So a traced program gets a barrier wherever the two
kinds meet, and the algorithms need not know.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from ecgjax.execution.cpu.barriers import barrier
from ecgjax.execution.jaxprs import with_inner

SMALL = 1000  # numbers in a row; for fewer, a loop of their own costs more than it saves
MOVES = {"pad", "concatenate", "stack", "gather", "dynamic_slice", "transpose", "rev"}
VIEWS = {"reshape", "squeeze", "slice", "split", "unstack", "broadcast_in_dim", "stop_gradient"}
# These read their operands from memory, and write their results to it.
CALLS = {"dot_general", "conv_general_dilated", "fft", "sort", "top_k", "scatter", "scatter-add"}
CALLS |= {"scan", "cond", "while", "ecgjax_scans", barrier.name}
REDUCTIONS = ("reduce_", "arg", "cum")


class Value(Enum):
    """What whoever reads a value would have fused into it."""

    NOTHING, ARITHMETIC, MOVE = range(3)


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(_with_barriers(program)[0])(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_barriers(program: Any, inputs: Sequence[Value] = ()) -> tuple[Any, list[Value]]:
    values = dict(zip(program.jaxpr.invars, inputs, strict=False))
    readers = Counter(x for eqn in program.eqns for x in set(_variables(eqn.invars)))
    equations, in_memory = [], dict[Var, Var]()

    def value_of(x: Any) -> Value:
        return values.get(x, Value.NOTHING) if isinstance(x, Var) else Value.NOTHING

    for eqn in program.eqns:
        for x in _variables(eqn.invars):
            if x not in in_memory and _needs_barrier(x, value_of(x), eqn, readers[x]):
                in_memory[x] = Var(x.aval)
                kept = {"invars": [x], "outvars": [in_memory[x]], "effects": frozenset()}
                equations.append(eqn.replace(primitive=barrier, params={}, **kept))
        operands = [in_memory.get(x, x) if isinstance(x, Var) else x for x in eqn.invars]
        params, results = _through(eqn, [*map(value_of, operands)])
        equations.append(eqn.replace(invars=operands, params=params))
        values.update(zip(eqn.outvars, results, strict=True))
    outputs = [*map(value_of, program.jaxpr.outvars)]
    pairs = zip(equations, program.eqns, strict=False)
    if not in_memory and all(new.params is old.params for new, old in pairs):
        return program, outputs  # which JAX then lowers once for all its calls
    return ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts), outputs


def _through(eqn: Any, operands: list[Value]) -> tuple[dict[str, Any], list[Value]]:
    """The equation's parameters, with barriers in the programs among them, and its results."""
    name, params, count = eqn.primitive.name, eqn.params, len(eqn.outvars)
    if name == "jit":
        inner, results = _with_barriers(params["jaxpr"], operands)
        return params if inner is params["jaxpr"] else params | {"jaxpr": inner}, results
    params = with_inner(eqn, lambda inner: _with_barriers(inner)[0]).params
    if _is_view(eqn):
        return params, operands[:1] * count
    if name in CALLS or name.startswith(REDUCTIONS):
        return params, [Value.NOTHING] * count
    return params, [Value.MOVE if name in MOVES else Value.ARITHMETIC] * count


def _needs_barrier(x: Any, value: Value, reader: Any, readers: int) -> bool:
    name, size = reader.primitive.name, x.aval.size
    if name == "concatenate" and reader.outvars[0].aval.size >= SMALL:
        return True  # on its own it copies whole rows
    if value is Value.NOTHING or name in CALLS or name == "jit" or not reader.outvars:
        return False
    grown = reader.outvars[0].aval.size
    if size == 1 or max(size, grown) < SMALL:
        return False
    if grown > size and name not in MOVES:
        return value is Value.MOVE
    if name == "reshape" and _rows_of(x) != _rows_of(reader.outvars[0]):
        return True  # or each place would be worked out by a division
    if _is_view(reader):
        return grown < size and (readers > 1 or value is Value.MOVE)
    return value is Value.MOVE or name in MOVES or readers > 2


def _rows_of(x: Var) -> list[int]:
    return [size for size in x.aval.shape if size > 1][-1:]  # type: ignore[attr-defined]


def _is_view(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "transpose":  # of axes of one, it moves nothing
        order = [axis for axis in eqn.params["permutation"] if eqn.invars[0].aval.shape[axis] > 1]
        return order == sorted(order)
    return name in VIEWS or (name == "pad" and eqn.invars[0].aval == eqn.outvars[0].aval)


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
