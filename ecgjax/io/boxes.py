"""Rectangular parts ("boxes") of an array that is too large for memory."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Protocol

import numpy as np
from jaxtyping import Real

MAX_VALUES = 1 << 23  # values that are copied at a time

Box = tuple[slice, ...]  # one slice for each axis, with an explicit start and stop


class Stored(Protocol):
    """An array in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> Real[np.ndarray, "..."]: ...

    def __setitem__(self, box: Box, values: Real[np.ndarray, "..."]) -> None: ...


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def relative(box: Box, corner: Sequence[int]) -> Box:
    """Return the box in coordinates whose origin is `corner`."""
    return tuple(slice(x.start - at, x.stop - at) for x, at in zip(box, corner, strict=True))


def cut(box: Box, cell: Sequence[int]) -> Iterator[Box]:
    """Split a box along a grid that starts at the array's origin and has cells of shape `cell`."""

    def along(part: slice, step: int) -> list[slice]:
        starts = range(part.start - part.start % step, part.stop, step)
        return [slice(max(at, part.start), min(at + step, part.stop)) for at in starts]

    return product(*map(along, box, cell))


def covering(shape: Sequence[int], chunk: Sequence[int] | None) -> Iterator[Box]:
    """Split the whole array into boxes that consist of whole storage chunks.

    Each chunk is then compressed or decompressed only once. `chunk` is the shape of a chunk, or
    None if the array has no chunks.
    """
    cell = [*(chunk or [1] * len(shape))]
    for axis in reversed(range(len(shape))):
        fitting, needed = MAX_VALUES // math.prod(cell), math.ceil(shape[axis] / cell[axis])
        cell[axis] *= max(min(fitting, needed), 1)
    return cut(tuple(slice(0, length) for length in shape), cell)


def copy(source: Stored, target: Stored, chunk: Sequence[int] | None) -> None:
    for box in covering(source.shape, chunk):
        target[box] = source[box]
