"""The functions of `execution.skipping`, in smaller steps than would suit an accelerator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ecgjax.execution.arrays import for_each
from ecgjax.execution.hints import unfused
from ecgjax.execution.skipping import if_needed


def each_if_needed(needed: Bool[Array, ""], function: Callable[..., Any], *arguments: Any) -> Any:
    """The rows of a batch one by one, so that one does not cost all the others."""

    @jax.custom_batching.sequential_vmap
    def one_row(needed: Array, *arguments: Any) -> Any:
        return if_needed(needed, partial(unfused, function), *arguments)

    return one_row(needed, *lax.stop_gradient(arguments))


def map_needed(function: Callable[..., Any], needed: Array | None, *leads: Any) -> Any:
    """In thirds, the needed leads first: of the usual 3, 6 or 12, whole thirds are derived."""
    if needed is None or len(needed) % 3:
        return for_each(function)(*leads)
    order = jnp.argsort(~needed)

    @partial(jax.checkpoint, prevent_cse=False)  # or both branches write all that a gradient keeps
    def third(which: Array) -> Any:
        def run(leads: Any) -> Any:
            return jax.vmap(function)(*jax.tree.map(lambda x: x[which], leads))

        return if_needed(needed[which], run, leads)

    results = lax.map(third, order.reshape(3, -1))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[jnp.argsort(order)], results)
