"""Not doing work that no signal of a tile needs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ecgjax.execution.arrays import is_traced
from ecgjax.execution.callers import alike
from ecgjax.execution.platforms import on_cpu

# `jnp.any` over every batch as well, since under vmap a `cond` would run both its branches.
_anywhere = jax.custom_batching.custom_vmap(lambda x: jnp.any(x))
_anywhere.def_vmap(lambda _, __, x: (_anywhere(x), False))


def if_needed(needed: Bool[Array, "..."], function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, or maybe zeros if it is not needed. The caller must mask those."""
    traced_once = jax.jit(lambda *arguments: alike((function(*arguments), arguments))[0])

    def zeros(*arguments: Any) -> Any:
        shapes = traced_once.eval_shape(*arguments)
        return alike((jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), arguments))[0]

    return lax.cond(_anywhere(needed), traced_once, zeros, *arguments)


def all_known_to_count(mask: Bool[Array, "rows k"], count: int) -> bool:
    """Whether every row has so many true. In a trace that is not known."""
    return not is_traced(mask) and bool(np.all(np.asarray(mask).sum(-1) == count))


def map_used(
    function: Callable[[Any], Any], slots: Any, used: Bool[Array, " slots"], group: int
) -> Any:
    """`function` of `group` slots at a time, along the first axis. An unused slot gives zeros.

    An accelerator takes them in halves. It skips the second unless some heart is fast.
    """
    group = group if on_cpu() else math.ceil(len(used) / 2)

    def grouped(x: Array) -> Array:
        spare = [(0, -len(x) % group)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, spare).reshape(-1, group, *x.shape[1:])

    def one(inputs: tuple[Any, Array]) -> Any:
        slots, used = inputs
        results = if_needed(used, function, slots)
        return jax.tree.map(lambda x: jax.vmap(jnp.where, (0, 0, None))(used, x, 0), results)

    results = lax.map(one, jax.tree.map(grouped, (slots, used)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(used)], results)
