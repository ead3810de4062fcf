"""Medians without a sort, which is slow on a CPU and needs extra memory on any device."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.execution.platforms import on_cpu
from ecgjax.execution.vectors import count


def median(values: Float[Array, "k *rows"], where: Bool[Array | np.ndarray, "..."]) -> Array:
    """Return the lower median along the first axis of the values selected by `where`.

    The result is zero if none is selected. Every pair of values is compared, so the axis should be
    short.
    """
    where = jnp.broadcast_to(where, values.shape)
    not_above = count((values[:, None] <= values) & where[:, None], 0)
    upper_half = where & (2 * not_above >= count(where, 0))
    return jnp.where(where.any(0), jnp.min(values, 0, where=upper_half, initial=jnp.inf), 0)


def running_median(x: Float[Array, " n"], half: int) -> Float[Array, " n"]:
    """Return the running median over `half` samples to each side, wrapping around at the ends.

    Each median is found by bisection on its value.
    """
    padded, width = jnp.pad(x, half, "wrap"), 2 * half + 1

    def over_neighbours(combine: Any, function: Callable[[Array], Array]) -> Array:
        if on_cpu():
            return reduce(combine, (function(padded[k : k + x.size]) for k in range(width)))
        return combine.reduce(function(padded[jnp.arange(width)[:, None] + jnp.arange(x.size)]))

    def halve(bounds: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        low, high = bounds
        middle = (low + high) / 2
        above = over_neighbours(jnp.add, lambda v: (v <= middle).astype(x.dtype)) > half
        return (jnp.where(above, low, middle), jnp.where(above, middle, high)), None

    bounds = lax.stop_gradient((jnp.full_like(x, x.min()), jnp.full_like(x, x.max())))
    upper_bound = lax.scan(halve, bounds, length=jnp.finfo(x.dtype).nmant)[0][1]
    return over_neighbours(jnp.maximum, lambda v: jnp.where(v <= upper_bound, v, -jnp.inf))
