"""Skipping work that no signal of a tile needs."""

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
from ecgjax.execution.callers import unify_varying
from ecgjax.execution.platforms import on_cpu

T = TypeVar("T")

# This is `jnp.any` that also reduces over every `vmap` axis. With a batched predicate, a `cond`
# would run both of its branches.
_any_in_batch = jax.custom_batching.custom_vmap(lambda x: jnp.any(x))
_any_in_batch.def_vmap(lambda _, __, x: (_any_in_batch(x), False))


def if_needed(needed: Bool[Array, "..."], function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)` if any element of `needed` is true, and otherwise zeros.

    Under `vmap` one decision is made for the whole batch. A row that does not need the result may
    therefore get either, and the caller must mask it.
    """
    traced_once = jax.jit(lambda *arguments: unify_varying((function(*arguments), arguments))[0])

    def zeros(*arguments: Any) -> Any:
        shapes = traced_once.eval_shape(*arguments)
        results = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return unify_varying((results, arguments))[0]

    return lax.cond(_any_in_batch(needed), traced_once, zeros, *arguments)


def with_fast_path(
    applies: Bool[Array, " rows"], shortcut: Callable[[], T], general: Callable[[], T]
) -> T:
    """Return `shortcut()` if it applies to every row of the tile, and otherwise `general()`.

    Inside a trace both branches have to be compiled, which takes too long on a CPU. There `general`
    always runs, and it may skip work through `for_each_needed`.
    """
    if not is_traced(applies):
        return shortcut() if np.asarray(applies).all() else general()
    if on_cpu():
        return general()
    # Without checkpoints, a gradient would store the intermediates of both branches.
    return lax.cond(_any_in_batch(~applies), jax.checkpoint(general), jax.checkpoint(shortcut))


def skips_in_groups(rows: Any) -> bool:
    """Return whether `with_fast_path` leaves the skipping to `for_each_needed` for these rows."""
    return is_traced(rows) and on_cpu()


def for_each_needed(
    function: Callable[..., T], needed: Bool[Array, " count"] | None, group: int | None
) -> Callable[..., T]:
    """Map `function` over the first axis, and skip groups of elements that are not needed.

    A loop processes `group` elements at a time, and returns zeros for a group in which none is
    needed. If `needed` or `group` is None, this is `for_each(function)`. In both cases one copy of
    the function is compiled.
    """
    if needed is None or group is None:
        return for_each(function)

    def mapped(*arguments: Any) -> T:
        traced_once = jax.jit(for_each(function))

        def group_at(first: Array | int) -> Any:
            part = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=group)
            return jax.tree.map(part, (needed, arguments))

        # The results are written in place. Under `vmap`, stacking them would transpose them all.
        def add_group(results: T, first: Array) -> tuple[T, None]:
            is_needed, given = group_at(first)
            write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return jax.tree.map(write, results, if_needed(is_needed, traced_once, *given)), None

        shapes = jax.eval_shape(lambda: traced_once(*group_at(0)[1]))
        zeros = jax.tree.map(lambda x: jnp.zeros((len(needed), *x.shape[1:]), x.dtype), shapes)
        starts = jnp.arange(0, len(needed), group)
        return lax.scan(add_group, unify_varying((zeros, arguments))[0], starts)[0]

    return mapped


def map_used(
    function: Callable[[Any], Any], slots: Any, used: Bool[Array, " slots"], group: int
) -> Any:
    """Apply `function` to `group` slots at a time, and skip groups that have no used slot.

    A slot is a position along the first axis that may hold a beat. An unused slot gives zeros. An
    accelerator ignores `group` and processes the slots in two halves, so it skips the second half
    unless some record has a high heart rate.
    """
    group = group if on_cpu() else math.ceil(len(used) / 2)

    def grouped(x: Array) -> Array:
        padding = [(0, -len(x) % group)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding).reshape(-1, group, *x.shape[1:])

    def of_group(inputs: tuple[Any, Array]) -> Any:
        slots, used = inputs
        results = if_needed(used, function, slots)
        return jax.tree.map(lambda x: jax.vmap(jnp.where, (0, 0, None))(used, x, 0), results)

    results = lax.map(of_group, jax.tree.map(grouped, (slots, used)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(used)], results)
