"""The array of a .npy file, read and written in parts.

It is not mapped: a mapped file that fills its disk, or is cut short, kills the process.
"""

import math
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np
from jaxtyping import Real

from ecgjax.io import room
from ecgjax.io.boxes import Box, shape_of

# From protocol 2 on a pickle starts with its number. Before, it names NumPy near its start.
PICKLE = re.compile(rb"\x80[\x02-\x05]|([(\]}].*)?cnumpy[\w.]*\n", re.S)
NO_PICKLES = "and ecgjax opens no pickle, since one can run code; save numbers with numpy.save"


class Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype


def refuse_pickle(file: IO[bytes]) -> None:
    if PICKLE.match(file.read(256)):
        raise ValueError(f"it is a pickle, {NO_PICKLES}")
    file.seek(0)


def read_header(file: IO[bytes], size: int) -> Header:
    """Of a file of `size` bytes, which is left at its first value."""
    refuse_pickle(file)
    form, cause = np.lib.format, "it is not a whole .npy array of numbers"
    try:
        is_first = form.read_magic(file)[0] == 1
        header = Header(
            *(form.read_array_header_1_0 if is_first else form.read_array_header_2_0)(file)
        )
    except ValueError as error:
        raise ValueError(f"{cause}: {error}") from error
    claimed = 0 if header.dtype.hasobject else math.prod(header.shape) * header.dtype.itemsize
    if min(header.shape, default=0) < 0 or claimed > size - file.tell():
        raise ValueError(f"{cause}: its header claims {header.shape} values, in {size:,} bytes")
    return header


def write_header(file: IO[bytes], header: Header) -> None:
    fields = {"shape": header.shape, "fortran_order": header.is_fortran}
    np.lib.format.write_array_header_1_0(file, fields | {"descr": header.dtype.str})


def fill(values: Real[np.ndarray, " n"], file: IO[bytes]) -> None:
    if file.readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
        raise ValueError("it was cut short while it was read")


class NpyArray:
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.shape, self.is_fortran, self.dtype = read_header(file, path.stat().st_size)
            self.path, self.offset = path, file.tell()
        if self.dtype.hasobject:
            raise ValueError(f"it holds pickled objects, {NO_PICKLES}")

    @classmethod
    def blank(cls, path: Path, header: Header) -> "NpyArray":
        """A new file, with all its room taken on the disk."""
        path.unlink(missing_ok=True)  # it may be a link to a finished output
        with path.open("wb") as file:
            write_header(file, header)
            room.reserve(file, math.prod(header.shape) * header.dtype.itemsize, path.parent)
        return cls(path)

    @property
    def order(self) -> Literal["C", "F"]:
        return "F" if self.is_fortran else "C"

    def __getitem__(self, box: Box) -> Real[np.ndarray, "..."]:
        values = np.empty(math.prod(shape_of(box)), self.dtype)
        with self.path.open("rb") as file:
            for offset, run in self._runs(box):
                file.seek(offset)
                fill(values[run], file)
        return values.reshape(shape_of(box), order=self.order)

    def __setitem__(self, box: Box, values: Real[np.ndarray, "..."]) -> None:
        values = np.asarray(values, self.dtype).ravel(self.order)
        with self.path.open("rb+") as file:
            for offset, run in self._runs(box):
                file.seek(offset)
                file.write(values[run].data)

    def _runs(self, box: Box) -> Iterator[tuple[int, slice]]:
        """Each unbroken stretch of the box: its offset in the file, and its place in the box."""
        box, shape = (box[::-1], self.shape[::-1]) if self.is_fortran else (box, self.shape)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        lengths = shape_of(box)
        # A stretch takes in the last axis that is cut, and the whole ones after it.
        last = max((axis for axis, n in enumerate(lengths) if n != shape[axis]), default=0)
        length, first = lengths[last] * strides[last], box[last].start * strides[last]
        outer = (
            range(x.start * n, x.stop * n, n) for x, n in zip(box[:last], strides, strict=False)
        )
        for number, starts in enumerate(product(*outer)):
            offset = self.offset + (first + sum(starts)) * self.dtype.itemsize
            yield offset, slice(number * length, (number + 1) * length)
