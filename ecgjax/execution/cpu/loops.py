"""Scans as one compiled function, with the signals side by side in the vector units.

XLA's CPU runtime dispatches every operation of a loop body on its own, which costs far more than
a 2×2 Kalman step does. An experimental attribute has it compile the loops as one function instead.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from ecgjax.execution.budget import CPU_TILE
from ecgjax.execution.cpu.barriers import in_memory
from ecgjax.execution.jaxprs import Equation, inner_equations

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
MAX_REDUCED = 2048  # numbers; a longer sum goes to a library, as a matrix product does


def fits_for_a_tile(equation: Equation) -> bool:
    """Whether an equation of one signal can be part of the function, once it is batched."""
    return _fits(equation, CPU_TILE)


def _fits(equation: Equation, signals: int) -> bool:
    name, arrays = equation.primitive.name, [x.aval for x in (*equation.invars, *equation.outvars)]
    if not all(str(getattr(x, "dtype", "")) in SAFE_TYPES and x.size for x in arrays):
        return False
    if not SAFE.fullmatch(name) or ("reduce" in name and signals * arrays[0].size > MAX_REDUCED):
        return False
    return all(_fits(inner, signals) for inner in inner_equations(equation))


def as_one_function(function: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
    """`function(*arguments)`. It runs plainly if a transformation has added what does not fit."""
    program = jax.make_jaxpr(function)(*arguments)
    if not all(_fits(equation, 1) for equation in program.eqns):
        return jaxpr_as_fun(program)(*arguments)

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
