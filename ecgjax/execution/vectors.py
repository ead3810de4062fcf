"""Array operations whose plain form is slow on a CPU. Each picks its form for the device."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ecgjax.execution.platforms import on_cpu
from ecgjax.execution.storing import stored

MOST_TABLE_ENTRIES = 250_000
SUM_BLOCK = 32
PIECE = 256
SHORT = 16


def total(x: Array, axis: int = 0) -> Array:
    """`x.sum(axis)` of a short axis. Written out, it is one pass with what feeds it."""
    if not on_cpu() or x.shape[axis] > SHORT:
        return x.sum(axis)
    return reduce(jnp.add, (lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])))


def dense(
    weights: Float[ArrayLike, "inputs outputs"], planes: Float[Array, "inputs *shape"]
) -> Float[Array, "outputs *shape"]:
    """A layer across planes. On a CPU a matrix product under vmap would transpose them all."""
    weights = jnp.asarray(weights, planes.dtype)
    if not on_cpu():  # where the compiler stalls on a long chain of sums
        return jnp.einsum("io,i...->o...", weights, planes)
    columns = weights.reshape(*weights.shape, *[1] * (planes.ndim - 1))
    return reduce(jnp.add, (columns[i] * planes[i] for i in range(len(planes))))


def correlate(x: Float[Array, " n"], taps: Mapping[int, float], part: slice) -> Array:
    """Σ taps[k]·x[i + k] for each i of `part`, for taps that are few and far apart."""
    shifted = (weight * x[part.start + k : part.stop + k] for k, weight in taps.items())
    return reduce(jnp.add, shifted)


def slices(x: Float[Array, " n"], starts: Int[Array, " k"], width: int) -> Float[Array, "k width"]:
    return jax.vmap(lambda at: lax.dynamic_slice(x, (at,), (width,)))(starts)


def in_pieces(function: Callable[[Array], Any], x: Float[Array, " n"]) -> Any:
    """A function of each sample, a piece at a time, so that its tables stay in a CPU's cache."""
    if x.size <= PIECE or not on_cpu():
        return function(x)
    pieces = lax.map(function, jnp.pad(x, (0, -x.size % PIECE)).reshape(-1, PIECE))
    return jax.tree.map(lambda piece: piece.ravel()[: x.size], pieces)


def tables_of(entries: int) -> ModuleType:
    """NumPy for a constant table, which XLA would work out in every call, unless it is large."""
    return np if entries <= MOST_TABLE_ENTRIES else jnp


def count(mask: Bool[Array, "..."], axis: int = -1, **options: Any) -> Float[Array, "..."]:
    """How many are true. XLA sums floats on the vector units, and whole numbers one by one."""
    return mask.astype(float).sum(axis, **options)


def highest(x: Float[Array, "*rows n"]) -> Int[Array, "*rows"]:
    """`x.argmax(-1)` of numbers that are not NaN, for which a CPU would go one by one."""
    if not on_cpu():
        return x.argmax(-1)
    x, places = stored(x), np.arange(x.shape[-1], dtype=x.dtype)
    return jnp.where(x >= x.max(-1, keepdims=True), places, places[-1]).min(-1).astype(int)


def running_sum(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`jnp.cumsum`, on a CPU as a matrix product within blocks."""
    if not on_cpu():
        return jnp.cumsum(x)
    rows = jnp.pad(x, (0, -x.size % SUM_BLOCK)).reshape(-1, SUM_BLOCK)
    within = jnp.matmul(rows, np.tri(SUM_BLOCK, dtype=x.dtype).T, precision="highest")
    return (within + (within[:, -1:].cumsum(0) - within[:, -1:])).ravel()[: x.size]


def phasors(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πi·turns). A CPU takes a sine one number at a time, and so gets Taylor's series."""
    angle = 2 * np.pi * (turns - jnp.round(turns))
    if not on_cpu():
        return lax.complex(jnp.cos(angle), jnp.sin(angle))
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
    terms = [(-64.0) ** -k / math.factorial(k) for k in range(3 if rough else 5)]
    return stored(_polynomial(terms, u) ** 32)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value
