"""The operations of `execution.vectors`, in forms that XLA runs on a CPU's vector units."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ecgjax.execution.cpu.barriers import in_memory
from ecgjax.execution.vectors import polynomial

SHORT, SUM_BLOCK, PIECE = 16, 32, 256


def short_sum(x: Array, axis: int = 0) -> Array:
    """Term by term, it is one pass with what feeds it."""
    if x.shape[axis] > SHORT:
        return x.sum(axis)
    return reduce(jnp.add, (lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])))


def dense(weights: Float[Array, "inputs outputs"], planes: Float[Array, "inputs *shape"]) -> Array:
    """A matrix product under vmap would transpose all the planes."""
    columns = jnp.asarray(weights, planes.dtype).reshape(*weights.shape, *[1] * (planes.ndim - 1))
    return reduce(jnp.add, (columns[i] * planes[i] for i in range(len(planes))))


def in_pieces(function: Callable[[Array], Any], x: Float[Array, " n"]) -> Any:
    """A piece at a time, so that the function's tables stay in the cache."""
    if x.size <= PIECE:
        return function(x)
    pieces = lax.map(function, jnp.pad(x, (0, -x.size % PIECE)).reshape(-1, PIECE))
    return jax.tree.map(lambda piece: piece.ravel()[: x.size], pieces)


def highest(x: Float[Array, "*rows n"]) -> Int[Array, "*rows"]:
    """Two reductions of floats, where `argmax` goes one by one."""
    x, places = in_memory(x), np.arange(x.shape[-1], dtype=x.dtype)
    return jnp.where(x >= x.max(-1, keepdims=True), places, places[-1]).min(-1).astype(int)


def running_sum(x: Float[Array, " n"]) -> Float[Array, " n"]:
    rows = jnp.pad(x, (0, -x.size % SUM_BLOCK)).reshape(-1, SUM_BLOCK)
    within = jnp.matmul(rows, np.tri(SUM_BLOCK, dtype=x.dtype).T, precision="highest")
    return (within + (within[:, -1:].cumsum(0) - within[:, -1:])).ravel()[: x.size]


def phasors(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Taylor's series, where XLA takes a sine one number at a time."""
    angle = 2 * np.pi * (turns - jnp.round(turns))
    powers = range(20 if angle.dtype == np.float32 else 30)
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in powers]
    cosine, sine = (polynomial(terms[first::2], angle**2) for first in (0, 1))
    return lax.complex(*in_memory((cosine, angle * sine)))
