"""The array of a .npy file, read and written in parts.

The file is not memory-mapped, because a mapping kills the process if the disk fills up or the file
is truncated.
"""

import math
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import IO, Literal, NamedTuple

import numpy as np
from jaxtyping import Real

from ecgjax.io import disk_space
from ecgjax.io.boxes import Box, shape_of

# From protocol 2 on, a pickle starts with its protocol number. An older pickle of an array names
# NumPy near its start.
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
    """Read the header of a .npy file of `size` bytes, and leave the file at its first value."""
    refuse_pickle(file)
    form, cause = np.lib.format, "it is not a whole .npy array of numbers"
    try:
        is_version_1 = form.read_magic(file)[0] == 1
        read = form.read_array_header_1_0 if is_version_1 else form.read_array_header_2_0
        header = Header(*read(file))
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
    """Fill `values` with the next bytes of the file."""
    if file.readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
        raise ValueError("it was cut short while it was read")


class NpyArray:
    """A .npy file that is read and written by indexing it with a `Box`."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.shape, self.is_fortran, self.dtype = read_header(file, path.stat().st_size)
            self.path, self.offset = path, file.tell()
        if self.dtype.hasobject:
            raise ValueError(f"it holds pickled objects, {NO_PICKLES}")

    @classmethod
    def blank(cls, path: Path, header: Header) -> "NpyArray":
        """Create a new file, and reserve all its disk space."""
        path.unlink(missing_ok=True)  # it may be a hard link to a finished output
        with path.open("wb") as file:
            write_header(file, header)
            disk_space.reserve(file, math.prod(header.shape) * header.dtype.itemsize, path.parent)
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
        """Yield the file offset of each contiguous run, and its slice of the flattened box."""
        box, shape = (box[::-1], self.shape[::-1]) if self.is_fortran else (box, self.shape)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        lengths = shape_of(box)
        # A run spans the last axis that the box covers only partly, and all the axes after it.
        last = max((axis for axis, n in enumerate(lengths) if n != shape[axis]), default=0)
        length, first = lengths[last] * strides[last], box[last].start * strides[last]
        outer = (
            range(x.start * n, x.stop * n, n) for x, n in zip(box[:last], strides, strict=False)
        )
        for number, starts in enumerate(product(*outer)):
            offset = self.offset + (first + sum(starts)) * self.dtype.itemsize
            yield offset, slice(number * length, (number + 1) * length)
