"""Keeping XLA from fusing arithmetic with operations that move data.

On a CPU, arithmetic that is fused with a pad, a gather, a transpose or a concatenation becomes
scalar code, and is repeated for each operation that reads the result. This module inserts a barrier
into a traced program wherever the two kinds of operation meet, so the algorithms do not have to.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from ecgjax.execution.cpu.barriers import barrier
from ecgjax.execution.jaxprs import map_inner

# The smallest array, in elements for one row, that is worth a barrier. For a smaller one, a
# separate loop costs more than it saves.
MIN_ELEMENTS = 1000
# Primitives that move data.
MOVES = {"pad", "concatenate", "stack", "gather", "dynamic_slice", "transpose", "rev"}
# Primitives that only change how their operand is indexed.
VIEWS = {"reshape", "squeeze", "slice", "split", "unstack", "broadcast_in_dim", "stop_gradient"}
# Primitives that read their operands from memory and write their results to it.
CALLS = {"dot_general", "conv_general_dilated", "fft", "sort", "top_k", "scatter", "scatter-add"}
CALLS |= {"scan", "cond", "while", "ecgjax_scans", barrier.name}
# Prefixes of the names of reductions, whose results are in memory too.
REDUCTIONS = ("reduce_", "arg", "cum")


class Fusible(Enum):
    """The kind of operation that XLA would fuse into an operation that reads a value."""

    NOTHING, ARITHMETIC, MOVE = range(3)


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)` with barriers inserted into its jaxpr."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(_with_barriers(program)[0])(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _with_barriers(program: Any, inputs: Sequence[Fusible] = ()) -> tuple[Any, list[Fusible]]:
    """Insert barriers into a program, and also return the `Fusible` kind of each of its results."""
    values = dict(zip(program.jaxpr.invars, inputs, strict=False))
    readers = Counter(x for eqn in program.eqns for x in set(_variables(eqn.invars)))
    equations, in_memory = [], dict[Var, Var]()

    def value_of(x: Any) -> Fusible:
        return values.get(x, Fusible.NOTHING) if isinstance(x, Var) else Fusible.NOTHING

    for eqn in program.eqns:
        for x in _variables(eqn.invars):
            if x not in in_memory and _needs_barrier(x, value_of(x), eqn, readers[x]):
                in_memory[x] = Var(x.aval)
                kept = {"invars": [x], "outvars": [in_memory[x]], "effects": frozenset()}
                equations.append(eqn.replace(primitive=barrier, params={}, **kept))
        operands = [in_memory.get(x, x) if isinstance(x, Var) else x for x in eqn.invars]
        params, results = _propagate(eqn, [*map(value_of, operands)])
        equations.append(eqn.replace(invars=operands, params=params))
        values.update(zip(eqn.outvars, results, strict=True))
    outputs = [*map(value_of, program.jaxpr.outvars)]
    pairs = zip(equations, program.eqns, strict=False)
    if not in_memory and all(new.params is old.params for new, old in pairs):
        return program, outputs  # JAX lowers an unchanged program once for all its calls
    return ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts), outputs


def _propagate(eqn: Any, operands: list[Fusible]) -> tuple[dict[str, Any], list[Fusible]]:
    """Return the equation's parameters, with barriers in inner programs, and its results' kinds."""
    name, params, count = eqn.primitive.name, eqn.params, len(eqn.outvars)
    if name == "jit":
        inner, results = _with_barriers(params["jaxpr"], operands)
        return params if inner is params["jaxpr"] else params | {"jaxpr": inner}, results
    params = map_inner(eqn, lambda inner: _with_barriers(inner)[0]).params
    if _is_view(eqn):
        return params, operands[:1] * count
    if name in CALLS or name.startswith(REDUCTIONS):
        return params, [Fusible.NOTHING] * count
    return params, [Fusible.MOVE if name in MOVES else Fusible.ARITHMETIC] * count


def _needs_barrier(x: Any, value: Fusible, reader: Any, readers: int) -> bool:
    """Return whether `x` needs a barrier before the equation `reader`.

    `value` is the kind of `x`, and `readers` is the number of equations that read it.
    """
    name, size = reader.primitive.name, x.aval.size
    if name == "concatenate" and reader.outvars[0].aval.size >= MIN_ELEMENTS:
        return True  # an unfused concatenation copies whole rows
    if value is Fusible.NOTHING or name in CALLS or name == "jit" or not reader.outvars:
        return False
    result_size = reader.outvars[0].aval.size
    if size == 1 or max(size, result_size) < MIN_ELEMENTS:
        return False
    if result_size > size and name not in MOVES:
        return value is Fusible.MOVE
    if name == "reshape" and _innermost_size(x) != _innermost_size(reader.outvars[0]):
        return True  # otherwise the index of each element would be computed with a division
    if _is_view(reader):
        return result_size < size and (readers > 1 or value is Fusible.MOVE)
    return value is Fusible.MOVE or name in MOVES or readers > 2


def _innermost_size(x: Var) -> list[int]:
    """Return the size of the last axis that is longer than one, in a list that may be empty."""
    return [size for size in x.aval.shape if size > 1][-1:]  # type: ignore[attr-defined]


def _is_view(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "transpose":  # moving only axes of length one moves no data
        order = [axis for axis in eqn.params["permutation"] if eqn.invars[0].aval.shape[axis] > 1]
        return order == sorted(order)
    return name in VIEWS or (name == "pad" and eqn.invars[0].aval == eqn.outvars[0].aval)


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
