"""Rectangular parts of an array that is too large for memory."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Protocol

import numpy as np
from jaxtyping import Real

MAX_VALUES = 1 << 23  # that are copied at a time

Box = tuple[slice, ...]  # each with its start and its stop


class Stored(Protocol):
    """An array in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, box: Box) -> Real[np.ndarray, "..."]: ...

    def __setitem__(self, box: Box, values: Real[np.ndarray, "..."]) -> None: ...


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def relative(box: Box, corner: Sequence[int]) -> Box:
    return tuple(slice(x.start - at, x.stop - at) for x, at in zip(box, corner, strict=True))


def cut(box: Box, cell: Sequence[int]) -> Iterator[Box]:
    """Its parts in a grid of cells of this shape, which starts at the array's corner."""

    def along(part: slice, step: int) -> list[slice]:
        starts = range(part.start - part.start % step, part.stop, step)
        return [slice(max(at, part.start), min(at + step, part.stop)) for at in starts]

    return product(*map(along, box, cell))


def covering(shape: Sequence[int], chunk: Sequence[int] | None) -> Iterator[Box]:
    """The whole array in boxes of whole chunks, so that each chunk is packed or unpacked once."""
    cell = [*(chunk or [1] * len(shape))]
    for axis in reversed(range(len(shape))):
        fitting, needed = MAX_VALUES // math.prod(cell), math.ceil(shape[axis] / cell[axis])
        cell[axis] *= max(min(fitting, needed), 1)
    return cut(tuple(slice(0, length) for length in shape), cell)


def copy(source: Stored, target: Stored, chunk: Sequence[int] | None) -> None:
    for box in covering(source.shape, chunk):
        target[box] = source[box]
