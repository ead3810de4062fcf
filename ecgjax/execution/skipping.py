"""Not doing work that no signal of a tile needs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from ecgjax.execution.arrays import for_each, is_traced
from ecgjax.execution.fusing import unfused
from ecgjax.execution.platforms import on_cpu

# `jnp.any` over every batch as well, since under vmap a `cond` would run both its branches.
_anywhere = Primitive("ecgjax_anywhere")
_anywhere.def_impl(jnp.any)
_anywhere.def_abstract_eval(lambda x: x.update(shape=(), sharding=x.sharding.update(spec=())))
batching.fancy_primitive_batchers[_anywhere] = lambda _, xs, __: (_anywhere.bind(*xs), None)
mlir.register_lowering(_anywhere, mlir.lower_fun(jnp.any, multiple_results=False))


def if_needed(needed: Bool[Array, "..."], function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, or maybe zeros if it is not needed. The caller must mask those."""
    traced = jax.jit(function)

    def zeros(*arguments: Any) -> Any:
        results = traced.trace(*arguments)
        blank = map(ad.zeros_like_aval, results.jaxpr.out_avals)  # they vary as results do
        return jax.tree.unflatten(jax.tree.structure(results.out_info), blank)

    return lax.cond(_anywhere.bind(needed), traced, zeros, *arguments)


def all_known_to_count(mask: Bool[Array, "rows k"], count: int) -> bool:
    """Whether every row has so many true. In a trace that is not known."""
    return not is_traced(mask) and bool(np.all(np.asarray(mask).sum(-1) == count))


def each_if_needed(needed: Bool[Array, ""], function: Callable[..., Any], *arguments: Any) -> Any:
    """`if_needed`, for heavy work that few rows need and that no gradient passes through.

    A CPU takes the rows of a batch one by one, so that one does not cost all the others.
    """
    if not on_cpu():
        return if_needed(needed, function, *arguments)

    @jax.custom_batching.sequential_vmap
    def one_row(needed: Array, *arguments: Any) -> Any:
        return if_needed(needed, partial(unfused, function), *arguments)

    return one_row(needed, *lax.stop_gradient(arguments))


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
        return jax.vmap(_or_zeros)(used, if_needed(used, function, slots))

    results = lax.map(one, jax.tree.map(grouped, (slots, used)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(used)], results)


def each_used(function: Callable[..., Any], used: Bool[Array, " slots"], *slots: Any) -> Any:
    """`jax.vmap(function)(*slots)` with zeros for the unused, for work that passes no gradient.

    A CPU pools the slots of all the rows of a batch, so that a fast heart holds up no slow one.
    """
    traced_once = jax.jit(function)

    def of_group(slots: Any) -> Any:
        return jax.vmap(traced_once)(*slots)

    if not on_cpu():
        return map_used(of_group, slots, used, len(used))

    @jax.custom_batching.custom_vmap
    def pooled(used: Array, slots: Any) -> Any:
        order = jnp.argsort(~used)

        def gathered(which: Array) -> Any:
            return unfused(of_group, jax.tree.map(lambda x: x[which], slots))

        results = map_used(gathered, order, used[order], np.clip(len(used) // 16, 8, 64))
        return jax.tree.map(lambda x: x[jnp.argsort(order)], results)

    @pooled.def_vmap
    def _(rows: int, batched: Any, *arguments: Any) -> Any:
        def joined(is_batched: bool, x: Array) -> Array:
            return lax.collapse(x if is_batched else lax.broadcast(x, (rows,)), 0, 2)

        results = pooled(*jax.tree.map(joined, tuple(batched), arguments))
        results = jax.tree.map(lambda x: x.reshape(rows, -1, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return pooled(used, lax.stop_gradient(slots))


def map_needed(
    function: Callable[..., Any], needed: Bool[Array, " leads"] | None, *leads: Any
) -> Any:
    """`jax.vmap(function)(*leads)`, or maybe zeros for those that are not needed.

    A CPU takes them in thirds, the needed ones first, since that is the share of the usual 3, 6 or
    12 leads that can be skipped. An accelerator takes them all at once.
    """
    if needed is None or len(needed) % 3 or not on_cpu():
        return for_each(function)(*leads)
    order = jnp.argsort(~needed)

    @partial(jax.checkpoint, prevent_cse=False)  # or both branches write all that a gradient keeps
    def third(which: Array) -> Any:
        def run(leads: Any) -> Any:
            return jax.vmap(function)(*jax.tree.map(lambda x: x[which], leads))

        return if_needed(needed[which], run, leads)

    results = lax.map(third, order.reshape(3, -1))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[jnp.argsort(order)], results)


def _or_zeros(used: Bool[Array, ""], values: Any) -> Any:
    return jax.tree.map(lambda x: jnp.where(used, x, 0), values)
