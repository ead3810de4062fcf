"""Compiling scans as one function, which the vector units run across the signals.

XLA's CPU runtime dispatches every operation of a loop body separately, which costs far more than a
2×2 Kalman step does. An experimental attribute makes XLA compile the loops as one function instead.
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

# The primitives that are known to work in such a function. XLA fails or aborts on an operation that
# it cannot put there, such as a scatter or a matrix product.
SAFE = re.compile(
    "abs|add(_any)?|and|atan2|broadcast_in_dim|ceil|checkpoint|clamp|closed_call|concatenate|cond|"
    "convert_element_type|copy|cos|custom_jvp_call|div|dynamic(_update)?_slice|eq|erfc?|"
    "exp(2|m1)?|floor|gather|[gl][et]|(integer_)?pow|iota|is_finite|jit|log(1p|istic)?|max|min|mul|"
    "ne|neg|not|optimization_barrier|or|pad|pvary|reduce_(and|max|min|or|precision|sum)|rem|remat2|"
    "reshape|rev|round|r?sqrt|scan|select_n|sign|sin|slice|split|square|squeeze|stack|"
    "stop_gradient|sub|tanh|transpose|unstack|while|xor"
)
SAFE_TYPES = ("bool", "int32", "int64", "float32", "float64")
# The most elements that a reduction may have. XLA passes a longer sum to a library, as it does a
# matrix product.
MAX_REDUCED = 2048


def is_safe_when_batched(equation: Equation) -> bool:
    """Return whether one signal's equation can be in the function, once batched over a tile."""
    return _is_safe(equation, CPU_TILE)


def _is_safe(equation: Equation, signals: int) -> bool:
    name, arrays = equation.primitive.name, [x.aval for x in (*equation.invars, *equation.outvars)]
    if not all(str(getattr(x, "dtype", "")) in SAFE_TYPES and x.size for x in arrays):
        return False
    if not SAFE.fullmatch(name) or ("reduce" in name and signals * arrays[0].size > MAX_REDUCED):
        return False
    return all(_is_safe(inner, signals) for inner in inner_equations(equation))


def as_one_function(function: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
    """Call `function(*arguments)` so that XLA compiles it as one function.

    It runs as an ordinary call if a JAX transformation has added an operation that is not safe.
    """
    program = jax.make_jaxpr(function)(*arguments)
    if not all(_is_safe(equation, 1) for equation in program.eqns):
        return jaxpr_as_fun(program)(*arguments)

    # XLA aborts the process if such a call has a parameter that it does not use. So the call also
    # returns one element of each argument. The arguments are also made opaque, because XLA would
    # move a constant inside the call.
    def using_all(*arguments: Any) -> Any:
        return jaxpr_as_fun(program)(*arguments), [x[(0,) * x.ndim] for x in arguments]

    opaque_true = lax.optimization_barrier(True)
    opaque = [
        in_memory(x) if x.ndim > 1 else jnp.where(opaque_true, x, jnp.zeros_like(x))
        for x in arguments
    ]
    results = jax.jit(using_all)(*opaque)
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[0]
