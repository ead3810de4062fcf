"""JAX's primitives that only rearrange entries, by name, for NumPy arrays of any objects."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _broadcast(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> list[np.ndarray]:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return [np.broadcast_to(np.expand_dims(x, new_axes), shape)]


def _pad(
    x: np.ndarray, value: np.ndarray, padding_config: Sequence[tuple[int, int, int]]
) -> list[np.ndarray]:
    for axis, (before, after, between) in enumerate(padding_config):
        count = x.shape[axis]
        size = before + count + (count - 1) * between + after
        source, offset = np.divmod(np.arange(size) - before, between + 1)
        is_entry = (offset == 0) & (source >= 0) & (source < count)
        filling = np.broadcast_to(value, x.take([0], axis).shape)
        x = np.concatenate([x, filling], axis).take(np.where(is_entry, source, count), axis)
    return [x]


def _slice(
    x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any
) -> list[np.ndarray]:
    index: Any = *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    return [x[index]]


# Each takes the operands, and then the primitive's parameters as keywords.
REARRANGING: dict[str, Callable[..., list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: [np.concatenate(x, dimension)],
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: [
        x.transpose(dimensions or range(x.ndim)).reshape(new_sizes)
    ],
    "rev": lambda x, dimensions: [np.flip(x, dimensions)],
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: [x.squeeze(dimensions)],
    "stack": lambda *x, axis: [np.stack(x, axis)],
    "transpose": lambda x, permutation: [x.transpose(permutation)],
    "unstack": lambda x, axis: [part.squeeze(axis) for part in np.split(x, x.shape[axis], axis)],
}
