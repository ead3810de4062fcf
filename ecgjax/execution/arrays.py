"""Where arrays live: in the host's memory, on a device, or in a caller's trace."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from ecgjax.execution.budget import budget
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
    return (x.committed and jax.device_count() > 1) or not on_cpu()


def is_concrete(x: Any) -> bool:
    """Whether this process can read the array's values now."""
    return not is_traced(x) and getattr(x, "is_fully_addressable", True)


def array_module(*trees: Any) -> ModuleType:
    """NumPy for data in the host's memory, since JAX would compile anew for every shape."""
    return jnp if is_traced(*trees) or any(map(is_placed, jax.tree.leaves(trees))) else np


def merged_axes(x: Any, first: int, count: int = 2) -> Any:
    """So many axes as one. Unlike a size of -1 in `reshape`, this works for an empty batch."""
    first %= x.ndim
    merged = math.prod(x.shape[first : first + count])
    return x.reshape(*x.shape[:first], merged, *x.shape[first + count :])


def extremes(low: Any, high: Any, axis: int) -> tuple[Any, Any]:
    """The minimum of one array of integers and the maximum of another, keeping the axis.

    As one reduction, since for a single one XLA writes the whole operand to memory on a CPU.
    """
    if array_module(low) is np:
        return low.min(axis, keepdims=True), high.max(axis, keepdims=True)
    limits = np.iinfo(low.dtype)
    least, most = lax.reduce(
        (low, high),
        (low.dtype.type(limits.max), low.dtype.type(limits.min)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        (axis,),
    )
    return jnp.expand_dims(least, axis), jnp.expand_dims(most, axis)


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


def kept_on_device(rows: T) -> T:
    """For a loop that reads them often: on the accelerator, if they fit in its budget of memory."""
    fits = not on_cpu() and sum(x.nbytes for x in jax.tree.leaves(rows)) <= budget()
    return jax.device_put(rows) if fits else to_numpy(rows)


def to_jax(arrays: T) -> T:
    """JAX arrays, without the copy or the compilation that `jnp.asarray` may cost."""
    return jax.tree.map(jnp.asarray, arrays) if is_traced(arrays) else jax.device_put(arrays)


def to_numpy(tree: Any) -> Any:
    is_numpy = all(type(x) is np.ndarray for x in jax.tree.leaves(tree))
    return tree if is_numpy else jax.device_get(tree)  # which is slow to find that out
