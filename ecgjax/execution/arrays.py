"""Where arrays live: in the host's memory, on a device, or in a caller's trace."""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from ecgjax.execution.platforms import on_cpu

T = TypeVar("T")

_untraced = None  # the last state in which nothing was traced; finding that out takes a dispatch


def is_traced(*trees: Any) -> bool:
    """Whether these values, or this call, are inside a caller's jit, vmap or grad."""
    global _untraced
    if (state := get_opaque_trace_state()) != _untraced:
        if isinstance(lax.full((), 0.0), jax.core.Tracer):
            return True
        _untraced = state
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def is_placed(x: Any) -> bool:
    """Whether this is an array that must stay on its devices."""
    if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return False
    device: Any = next(iter(x.devices()))
    if device.platform != "cpu":
        return True
    # NumPy reads a CPU's array where it is, so that only a caller's choice of a device counts.
    return x.committed and (jax.device_count() > 1 or not on_cpu())


def is_at_hand(x: Any) -> bool:
    """Whether this process can read the array's values now."""
    return not is_traced(x) and getattr(x, "is_fully_addressable", True)


def array_module(*trees: Any) -> ModuleType:
    """NumPy for data in the host's memory, since JAX would compile anew for every shape."""
    return jnp if is_traced(*trees) or any(map(is_placed, jax.tree.leaves(trees))) else np


def for_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`. An axis of one is taken off instead, which is a third quicker to trace."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        results = function(*jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], results)

    return mapped


def resident(load: Callable[[str], T], name: str) -> T:
    """`load(name)`, copied to the default device only once. A trace takes it as constants."""
    return load(name) if is_traced() else _resident(load, name, jax.default_device.value)


@cache
def _resident(load: Callable[[str], T], name: str, _device: Any) -> T:
    return jax.device_put(load(name))


def to_jax(arrays: T) -> T:
    """JAX arrays, without the copy or the compilation that `jnp.asarray` may cost."""
    return jax.tree.map(jnp.asarray, arrays) if is_traced(arrays) else jax.device_put(arrays)


def to_numpy(tree: Any) -> Any:
    return jax.device_get(tree)
