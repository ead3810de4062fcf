"""Evaluating a scan's step with the operations that Mosaic GPU supports.

Every scalar of the step becomes a vector with one number for each thread. A small vector or matrix
becomes a NumPy array of such vectors, so that its entries stay in registers.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import islice
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

from ecgjax.execution.gpu.arithmetic import ELEMENTWISE, constant_vector
from ecgjax.execution.gpu.rearranging import REARRANGING
from ecgjax.execution.jaxprs import Equation, Program, closed

MAX_ENTRIES = 32  # the most entries that one array in the step may have
TYPES = ("bool", "int32", "float32")

CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
IDENTITIES = {"copy", "optimization_barrier", "pvary", "stop_gradient", "name"}
# The gradient of a `cond` uses these as placeholders for the other branch's residuals.
UNINITIALISED = {"empty", "empty2"}
REDUCTIONS = {f"reduce_{name}": name for name in ("and", "max", "min", "or")}
REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}
KNOWN = {*ELEMENTWISE, *REARRANGING, *CALLS, *IDENTITIES, *UNINITIALISED, *REDUCTIONS}
KNOWN |= {"cond", "dot_general", "iota"}

Entries = np.ndarray  # an array of objects, each of which is a vector over the threads
Constant = Callable[[np.number | np.bool_], Array]


def is_supported(step: Program) -> bool:
    """Return whether `evaluate` can handle this step.

    The step needs a result, and at least one argument, whose vector gives the constants their
    layout.
    """
    return bool(step.in_avals) and bool(step.out_avals) and _is_supported(step.jaxpr)


def _is_supported(jaxpr: Any) -> bool:
    values = [*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars]
    values += [x for equation in jaxpr.eqns for x in (*equation.invars, *equation.outvars)]
    return all(
        str(getattr(x.aval, "dtype", "")) in TYPES and 0 < x.aval.size <= MAX_ENTRIES
        for x in values
    ) and all(map(_is_known, jaxpr.eqns))


def _is_known(equation: Equation) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "rem":  # Mosaic GPU has a remainder only for integers
        return equation.outvars[0].aval.dtype == np.int32
    if name == "reduce_precision":  # only the lossless one, which `jax.checkpoint` adds
        return params["exponent_bits"] >= 8 and params["mantissa_bits"] >= 23
    return name in KNOWN and all(map(_is_supported, jaxprs_in_params(params)))


def evaluate(step: Program, entries: Sequence[Array]) -> list[Array]:
    """Compute the entries of the step's results from the entries of its arguments.

    Boolean arguments are passed in as integers.
    """
    remaining, any_vector = iter(entries), entries[0] == entries[0]

    def argument(aval: Any) -> Entries:
        taken = islice(remaining, aval.size)
        return _array([x != 0 if aval.dtype == bool else x for x in taken], aval.shape)

    def constant(value: np.number | np.bool_) -> Array:
        return constant_vector(value, any_vector)

    results = _evaluate_program(step, [*map(argument, step.in_avals)], constant)
    return [entry for result in results for entry in result.flat]


def _evaluate_program(
    program: Program, arguments: Sequence[Entries], constant: Constant
) -> list[Entries]:
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
        known[variable] = _constants(value, variable.aval.dtype, constant)

    def read(x: Any) -> Entries:
        return _constants(x.val, x.aval.dtype, constant) if hasattr(x, "val") else known[x]

    for equation in jaxpr.eqns:
        results = _evaluate_equation(equation, [*map(read, equation.invars)], constant)
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _evaluate_equation(
    equation: Equation, operands: list[Entries], constant: Constant
) -> list[Entries]:
    name, params = equation.primitive.name, equation.params
    if name in IDENTITIES or name == "reduce_precision":
        return operands
    if name in CALLS:
        called = closed(params.get("jaxpr") or params["call_jaxpr"])
        return _evaluate_program(called, operands, constant)
    if name == "cond":  # every branch runs, since the threads may choose different ones
        branches = (_evaluate_program(x, operands[1:], constant) for x in params["branches"])
        choose = partial(_elementwise, ELEMENTWISE["select_n"], operands[0])
        return [choose(*results) for results in zip(*branches, strict=True)]
    if name in REARRANGING:
        return REARRANGING[name](*operands, **params)
    if name in REDUCTIONS:
        return [_reduced(ELEMENTWISE[REDUCTIONS[name]], operands[0], params["axes"])]
    if name == "dot_general":
        return [_dot_general(*operands, params["dimension_numbers"])]  # type: ignore[call-arg]
    if name in UNINITIALISED:
        (aval,) = (x.aval for x in equation.outvars)
        return [_constants(np.zeros(aval.shape), aval.dtype, constant)]
    if name == "iota":
        counts = np.indices(params["shape"])[params["dimension"]]
        return [_constants(counts, params["dtype"], constant)]
    return [_elementwise(partial(ELEMENTWISE[name], **params), *operands)]


def _array(entries: Sequence[Array], shape: tuple[int, ...]) -> Entries:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _constants(values: Any, dtype: np.dtype, constant: Constant) -> Entries:
    values = np.asarray(values, dtype)
    return _array([*map(constant, values.flat)], values.shape)


def _elementwise(function: Callable[..., Array], *operands: Entries) -> Entries:
    together = np.broadcast(*operands)
    return _array([function(*entries) for entries in together], together.shape)


def _reduced(combine: Callable[..., Array], x: Entries, axes: Sequence[int]) -> Entries:
    kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
    terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, int(np.prod(kept)))
    return _array([reduce(combine, column) for column in terms.T], tuple(kept))


def _dot_general(x: Entries, y: Entries, dimensions: Any) -> Entries:
    """Compute `lax.dot_general` entry by entry.

    The products have the axes (batch, free axes of x, free axes of y, contracted), and are then
    summed over the contracted axes.
    """
    (x_summed, y_summed), (x_batch, y_batch) = dimensions
    batch, summed = len(x_batch), len(x_summed)

    def ordered(z: Entries, first: Sequence[int], last: Sequence[int]) -> Entries:
        free = (axis for axis in range(z.ndim) if axis not in (*first, *last))
        return z.transpose(*first, *free, *last)

    x, y = ordered(x, x_batch, x_summed), ordered(y, y_batch, y_summed)
    x_free, y_free = x.ndim - batch - summed, y.ndim - batch - summed
    x = np.expand_dims(x, tuple(range(batch + x_free, batch + x_free + y_free)))
    y = np.expand_dims(y, tuple(range(batch, batch + x_free)))
    return _reduced(jnp.add, _elementwise(jnp.multiply, x, y), range(x.ndim - summed, x.ndim))
