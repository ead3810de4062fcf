"""Array operations that are slow on a CPU if they are written plainly."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ecgjax.execution import scan
from ecgjax.execution.storing import stored

MOST_TABLE_ENTRIES = 250_000
SUM_BLOCK = 32
PIECE = 256


def stacked(parts: Sequence[Array]) -> Array:
    """`jnp.vstack`, with the parts worked out once and not again by whatever reads them."""
    rows = [jnp.atleast_2d(part).astype(jnp.result_type(*parts)) for part in parts]
    return stored(jnp.concatenate(stored(rows)))


def transposed(x: Float[Array, "a b"]) -> Float[Array, "b a"]:
    return stored(x.T)


def slices(x: Float[Array, " n"], starts: Int[Array, " k"], width: int) -> Float[Array, "k width"]:
    return stored(jax.vmap(lambda at: lax.dynamic_slice(x, (at,), (width,)))(starts))


def in_pieces(function: Callable[[Array], Any], x: Float[Array, " n"]) -> Any:
    """A function of each sample, a piece at a time, so that its tables stay in a CPU's cache."""
    if x.size <= PIECE or not scan.on_cpu():
        return function(x)
    pieces = lax.map(function, jnp.pad(x, (0, -x.size % PIECE)).reshape(-1, PIECE))
    return jax.tree.map(lambda piece: piece.ravel()[: x.size], pieces)


def tables_of(entries: int) -> ModuleType:
    """NumPy for a constant table, which XLA would work out in every call, unless it is large."""
    return np if entries <= MOST_TABLE_ENTRIES else jnp


def count(mask: Bool[Array, "..."], axis: int = -1, **options: Any) -> Float[Array, "..."]:
    """How many are true. XLA sums floats on the vector units, and whole numbers one by one."""
    return mask.astype(float).sum(axis, **options)


def running_sum(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`jnp.cumsum`, as a matrix product within blocks."""
    rows = jnp.pad(x, (0, -x.size % SUM_BLOCK)).reshape(-1, SUM_BLOCK)
    within = jnp.matmul(rows, np.tri(SUM_BLOCK, dtype=x.dtype).T, precision="highest")
    return (within + (within[:, -1:].cumsum(0) - within[:, -1:])).ravel()[: x.size]


def phasors(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πi·turns). XLA takes a sine one number at a time, so these are Taylor's series."""
    angle = 2 * np.pi * (turns - jnp.round(turns))
    powers = range(20 if angle.dtype == np.float32 else 30)
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in powers]
    cosine, sine = (_polynomial(terms[first::2], angle**2) for first in (0, 1))
    return lax.complex(*stored((cosine, angle * sine)))


def bell(x: Array, rough: bool = False) -> Array:
    """exp(−x²/2), to within 4e-6 in float32, or 3e-4 if `rough`. It is never a slow denormal.

    As the 32nd power of a short series for exp(−x²/64), it takes half the time of XLA's own.
    """
    u = jnp.where(x * x < 60, x * x, 60)
    if u.dtype != np.float32 and not rough:
        return jnp.exp(-u / 2)
    return (
        _polynomial([(-64.0) ** -k / math.factorial(k) for k in range(3 if rough else 5)], u) ** 32
    )


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
