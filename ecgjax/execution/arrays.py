"""Helpers for arrays that may be in host memory, on a device, or traced by the caller."""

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

# The last trace state that was found to be outside any trace. The test dispatches a JAX operation,
# so `is_traced` repeats it only when the state differs from this one.
_untraced_state = None


def is_traced(*trees: Any) -> bool:
    """Return whether these values, or this call, are inside a caller's jit, vmap or grad."""
    global _untraced_state
    if (state := get_opaque_trace_state()) != _untraced_state:
        if isinstance(lax.full((), 0.0), jax.core.Tracer):
            return True
        _untraced_state = state
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def is_placed(x: Any) -> bool:
    """Return whether `x` is a concrete JAX array that must stay on its devices."""
    if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return False
    device: Any = next(iter(x.devices()))
    if device.platform != "cpu":
        return True
    # NumPy reads a CPU array without a copy. So such an array counts only if the caller committed
    # it to one or more of several devices, or if the current platform is not the CPU.
    return (x.committed and jax.device_count() > 1) or not on_cpu()


def is_concrete(x: Any) -> bool:
    """Return whether this process can read the array's values now."""
    return not is_traced(x) and getattr(x, "is_fully_addressable", True)


def array_module(*trees: Any) -> ModuleType:
    """Return `numpy` for data in host memory, and `jax.numpy` for traced or placed arrays.

    NumPy is preferred because JAX would compile each operation again for every new shape.
    """
    return jnp if is_traced(*trees) or any(map(is_placed, jax.tree.leaves(trees))) else np


def merged_axes(x: Any, first: int, count: int = 2) -> Any:
    """Merge `count` consecutive axes into one, starting at axis `first`.

    Unlike a size of -1 in `reshape`, this works for an empty batch.
    """
    first %= x.ndim
    merged = math.prod(x.shape[first : first + count])
    return x.reshape(*x.shape[:first], merged, *x.shape[first + count :])


def min_and_max(low: Any, high: Any, axis: int) -> tuple[Any, Any]:
    """Return the minimum of `low` and the maximum of `high` along `axis`, which is kept.

    Both arrays hold integers. They share one reduction, because on a CPU XLA writes the whole
    operand to memory for a reduction of a single array.
    """
    if array_module(low) is np:
        return low.min(axis, keepdims=True), high.max(axis, keepdims=True)
    limits = np.iinfo(low.dtype)
    minimum, maximum = lax.reduce(
        (low, high),
        (low.dtype.type(limits.max), low.dtype.type(limits.min)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        (axis,),
    )
    return jnp.expand_dims(minimum, axis), jnp.expand_dims(maximum, axis)


def for_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` over the first axis of its arguments, as `jax.vmap` does.

    An axis of length one is removed and restored instead, which is a third faster to trace.
    """

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        results = function(*jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], results)

    return mapped


def load_to_device(load: Callable[[str], T], name: str) -> T:
    """Return `load(name)`, which is copied to the default device only on the first call.

    Inside a trace the arrays are returned as loaded, and become constants of the program.
    """
    return load(name) if is_traced() else _resident(load, name, jax.default_device.value)


@cache
def _resident(load: Callable[[str], T], name: str, _device: Any) -> T:
    return jax.device_put(load(name))


def kept_on_device(rows: T) -> T:
    """Put arrays that a loop reads often on the accelerator, if they fit in the memory budget.

    Otherwise, and on a CPU, return them as NumPy arrays.
    """
    fits = not on_cpu() and sum(x.nbytes for x in jax.tree.leaves(rows)) <= budget()
    return jax.device_put(rows) if fits else to_numpy(rows)


def to_jax(arrays: T) -> T:
    """Convert to JAX arrays, without the copy or the compilation that `jnp.asarray` may cost."""
    return jax.tree.map(jnp.asarray, arrays) if is_traced(arrays) else jax.device_put(arrays)


def to_numpy(tree: Any) -> Any:
    is_numpy = all(type(x) is np.ndarray for x in jax.tree.leaves(tree))
    # `device_get` is slow even when there is nothing to convert.
    return tree if is_numpy else jax.device_get(tree)
