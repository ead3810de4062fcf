"""JAX's elementwise primitives by name, each written in operations that Mosaic GPU can compile.

Mosaic GPU treats the result of a select between integers as unsigned if the first case is a
literal. So no operation here selects between integer literals.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

# Primitives that Mosaic GPU compiles as they are.
NATIVE = "abs add cos div exp exp2 log mul neg rem rsqrt sin sub tanh"
COMPARISONS = "eq ge gt le lt ne"


def constant_vector(value: np.number | np.bool_, like: Bool[Array, " threads"]) -> Array:
    """Return `value` for each thread, in the same layout as a vector that was loaded from memory.

    The state of a loop must have that layout.
    """
    if value.dtype == np.float32:
        return lax.select(like, *[lax.full(like.shape, value)] * 2)
    integer = constant_vector(np.float32(0), like).astype(np.int32) + np.int32(value)
    return integer != 0 if value.dtype == bool else integer


def _without_parameters(function: Callable[..., Array]) -> Callable[..., Array]:
    """Ignore a primitive's parameters, which request an accuracy or the result's existing dtype."""
    return lambda *operands, **_: function(*operands)


def _for_booleans_too(numbers: Callable[..., Array], booleans: Any) -> Callable[..., Array]:
    """Return a binary operation that applies `booleans` to Booleans, and otherwise `numbers`."""
    return lambda x, y: (booleans if x.dtype == bool else numbers)(x, y)


def _comparison(name: str) -> Callable[..., Array]:
    compare, int32 = getattr(lax, name), np.dtype(np.int32)
    return _for_booleans_too(compare, lambda x, y: compare(convert(x, int32), convert(y, int32)))


def _not(x: Array) -> Array:
    return convert(x, np.dtype(np.float32)) == 0 if x.dtype == bool else -1 - x


def _select(which: Array, *cases: Array) -> Array:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        here = which if which.dtype == bool else which >= number
        chosen = (
            (here & case) | (_not(here) & chosen)
            if case.dtype == bool
            else lax.select(here, case, chosen)
        )
    return chosen


def convert(x: Array, new_dtype: np.dtype, **_: Any) -> Array:
    if x.dtype == new_dtype:
        return x
    if new_dtype == np.dtype(bool):
        return x != 0
    if x.dtype == bool:
        x = jnp.where(x, np.float32(1), np.float32(0))
    return x.astype(new_dtype)


def _integer_power(x: Array, y: int) -> Array:
    if y == 0:
        return constant_vector(x.dtype.type(1), x == x)
    power = reduce(lax.mul, [x] * abs(y))
    return power if y > 0 else 1 / power


def _power(x: Array, y: Array) -> Array:
    y = convert(y, x.dtype)
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1, jnp.exp(y * jnp.log(jnp.abs(x))))
    of_negative = jnp.where(_floor(y) == y, jnp.where(_floor(y / 2) == y / 2, size, -size), np.nan)
    return jnp.where(x < 0, of_negative, size)


def _floor(x: Array) -> Array:
    nearest = lax.round(x)
    return jnp.where(nearest > x, nearest - 1, nearest)


def _square_root(x: Array) -> Array:
    return jnp.where((x == 0) | (x == np.inf), x, x * lax.rsqrt(x))


def _log1p(x: Array) -> Array:
    """Return log(1 + x). The quotient cancels the rounding error of 1 + x."""
    rounded = 1 + x
    return jnp.where((rounded == 1) | (x == np.inf), x, jnp.log(rounded) * (x / (rounded - 1)))


def _expm1(x: Array) -> Array:
    half = jnp.tanh(x / 2)
    return jnp.where(jnp.abs(x) < 1, 2 * half / (1 - half), jnp.exp(x) - 1)


def _sign(x: Array) -> Array:
    return jnp.where(x != x, x, convert(x > 0, x.dtype) - convert(x < 0, x.dtype))


_WITHOUT_PARAMETERS: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in NATIVE.split()},
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")},
    **{name: _comparison(name) for name in COMPARISONS.split()},
    "add_any": lax.add,
    "ceil": lambda x: -_floor(-x),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "expm1": _expm1,
    "floor": _floor,
    "is_finite": lambda x: jnp.abs(x) < np.inf,
    "log1p": _log1p,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "max": _for_booleans_too(lax.max, lax.bitwise_or),
    "min": _for_booleans_too(lax.min, lax.bitwise_and),
    "not": _not,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "pow": _power,
    "select_n": _select,
    "sign": _sign,
    "sqrt": _square_root,
    "square": lambda x: x * x,
}
# Each takes the operands, and then the primitive's parameters as keywords.
ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: _without_parameters(function) for name, function in _WITHOUT_PARAMETERS.items()},
    "bitcast_convert_type": lax.bitcast_convert_type,
    "convert_element_type": convert,
    "integer_pow": _integer_power,
    "round": lax.round,
}
