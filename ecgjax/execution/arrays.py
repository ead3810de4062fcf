"""Where arrays live: in the host's memory, on a device, or in a caller's trace."""

from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from ecgjax.execution import scan

T = TypeVar("T")

_untraced = None  # the last state in which nothing was traced; finding that out takes a dispatch


def is_traced(*trees: Any) -> bool:
    """Whether these values, or this call, are inside a caller's jit, vmap or grad."""
    global _untraced
    if (state := get_opaque_trace_state()) != _untraced:
        if isinstance(lax.full((), 0.0), jax.core.Tracer):
            return True
        _untraced = state
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> ModuleType:
    """NumPy for data in the host's memory, since JAX would compile anew for every shape."""
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return jnp if is_traced(*trees) or (on_device and not scan.on_cpu()) else np


def to_jax(arrays: T) -> T:
    """JAX arrays, without the copy or the compilation that `jnp.asarray` may cost."""
    return jax.tree.map(jnp.asarray, arrays) if is_traced(arrays) else jax.device_put(arrays)


def to_numpy(tree: Any) -> Any:
    return jax.device_get(tree)
