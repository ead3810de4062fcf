"""Not doing work that no signal of a tile needs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ecgjax.execution.arrays import for_each, is_traced
from ecgjax.execution.callers import alike
from ecgjax.execution.platforms import on_cpu

T = TypeVar("T")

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


def with_shortcut(
    applies: Bool[Array, " rows"], shortcut: Callable[[], T], general: Callable[[], T]
) -> T:
    """`general()`, or `shortcut()` if that applies to every row of the tile.

    In a trace both would be compiled, which a CPU takes too long over. There `general` runs, and
    may skip work through `for_each_needed`.
    """
    if not is_traced(applies):
        return shortcut() if np.asarray(applies).all() else general()
    if on_cpu():
        return general()
    # Without checkpoints, a gradient would hold the intermediates of both.
    return lax.cond(_anywhere(~applies), jax.checkpoint(general), jax.checkpoint(shortcut))


def skips_in_groups(rows: Any) -> bool:
    """Whether `with_shortcut` leaves the skipping to `for_each_needed`."""
    return is_traced(rows) and on_cpu()


def for_each_needed(
    function: Callable[..., T], needed: Bool[Array, " count"] | None, group: int | None
) -> Callable[..., T]:
    """`for_each(function)`. With `group`, a loop takes so many at a time, and gives zeros for a
    group of which none is needed. One copy of the function is compiled either way."""
    if needed is None or group is None:
        return for_each(function)

    def mapped(*arguments: Any) -> T:
        traced_once = jax.jit(for_each(function))

        def group_at(first: Array | int) -> Any:
            part = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=group)
            return jax.tree.map(part, (needed, arguments))

        # Written in place. Under `vmap`, stacking the results would transpose them all.
        def add_group(results: T, first: Array) -> tuple[T, None]:
            is_needed, given = group_at(first)
            write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(write, results, if_needed(is_needed, traced_once, *given)), None

        shapes = jax.eval_shape(lambda: traced_once(*group_at(0)[1]))
        zeros = jax.tree.map(lambda x: jnp.zeros((len(needed), *x.shape[1:]), x.dtype), shapes)
        firsts = jnp.arange(0, len(needed), group)
        return lax.scan(add_group, alike((zeros, arguments))[0], firsts)[0]

    return mapped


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
