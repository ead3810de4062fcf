"""Data sets: many records in one array, which is read and written one piece at a time.

A piece is a run of consecutive records that fits in memory. A chunk is HDF5's unit of storage and
compression.
"""

import math
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from ecgjax.io import boxes, containers, disk_space, npy, npy_array, rates
from ecgjax.io.boxes import Box, Stored
from ecgjax.io.containers import ArrayInfo, Container, Fills
from ecgjax.io.hdf5 import files as hdf5
from ecgjax.io.hdf5.fills import Packing
from ecgjax.io.matlab import matfile
from ecgjax.io.npy_array import Header, NpyArray
from ecgjax.io.peek import peek
from ecgjax.pipeline.plan import MAX_LEADS
from ecgjax.windows import Windows

AXES = ("record", "lead", "time")  # the order of the axes of a piece in memory
PIECE = 1 << 23  # samples in a piece, counting the padding and the overlaps of the windows
MIN_SAMPLES = 17  # the shortest time axis that is accepted
MAX_EXACT = 1 << 24  # float32 represents every integer up to this exactly

Records = Real[np.ndarray, "records leads n"]


class Choice(NamedTuple):
    """The user's `--axes` and `--variable`."""

    axes: tuple[str, ...] = ()
    variable: str | None = None


def parse_choice(axes: list[str], variable: str | None) -> Choice:
    """Validate the user's names of the axes, which may be plural, and return a `Choice`."""
    names = tuple(name.lower().removesuffix("s") for name in axes)
    if names and not ("time" in names and len(set(names) & set(AXES)) == len(names)):
        raise ValueError(
            f"--axes takes time, and record and lead if there are such, each once and in the "
            f"array's order, not {','.join(axes)!r}"
        )
    return Choice(names, variable)


def container_of(path: Path) -> type[Container] | None:
    """Return the container class that reads this file, or None if there is none."""
    with suppress(OSError):
        file = peek(path)
        if npy.claims(file):
            return containers.Npy
        if file.start.startswith(b"PK") and path.suffix.lower() == ".npz":
            return containers.Npz
        named = path.suffix.lower() in (".h5", ".hdf5", ".hdf")
        if (named or hdf5.has_signature(path)) and not matfile.is_matlab(file):
            return containers.Hdf5
        # Reading the file will report why it is not a valid .npy.
        if path.suffix.lower() == ".npy":
            return containers.Npy
    return None


def is_data_set(path: Path, choice: Choice) -> bool:
    """Return whether the file is read as a data set rather than as a recording.

    A .npy file is a recording unless the user gave `--axes` or `--variable`.
    """
    return any(choice) or container_of(path) not in (None, containers.Npy)


@dataclass(frozen=True)
class DataSet:
    """The array of samples in an open container, and what is needed to interpret it."""

    container: Container
    name: str  # of the array in the container
    axes: tuple[str, ...]  # the names of the array's axes, in their stored order
    array: Stored
    fs: float
    fills: Fills
    packing: Packing

    def size(self, axis: str) -> int:
        """Return the length of the named axis, or 1 if the array lacks it."""
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    @cached_property
    def dtype(self) -> np.dtype:
        """The dtype of the output, which is always a float.

        Integers would round the filtered samples, and unsigned ones cannot go below zero. They
        become float32, or float64 where float32 would lose precision.
        """
        if self.array.dtype.kind == "f":
            return self.array.dtype
        is_exact = abs(self.packing.zero) < MAX_EXACT / 256  # this leaves 8 bits for the fraction
        # Samples that pass through unfiltered must not be rounded.
        if is_exact and self.array.dtype.itemsize > 2:
            pieces = (self.array[box] for box in boxes.covering(self.array.shape, self.chunk))
            large = (x[(x < -MAX_EXACT) | (x > MAX_EXACT)] for x in pieces)
            is_exact = all(self.is_fill(x).all() for x in large)
        return np.dtype(np.float32 if is_exact else np.float64)

    @property
    def chunk(self) -> tuple[int, ...] | None:
        return getattr(self.array, "chunks", None)

    @property
    def records_in_chunk(self) -> int:
        count = dict(zip(self.axes, self.chunk or (), strict=False)).get("record", 1)
        return min(count, self.size("record")) or 1

    @property
    def records_in_piece(self) -> int:
        """The largest number of records that fit in a piece, and at least one.

        A short record is padded to a whole window, so it counts with the window's length.
        """
        windows = Windows(self.size("time"), max(self.fs, 1))
        return max(PIECE // (self.size("lead") * windows.count * windows.length), 1)

    def pieces(self, first: int = 0) -> Iterator[slice]:
        """Split the records from `first` on into pieces that consist of whole chunks."""
        count = self.records_in_piece - self.records_in_piece % self.records_in_chunk
        total = self.size("record")
        return (slice(start, min(start + count, total)) for start in range(first, total, count))

    def stored(self, records: slice) -> Records:
        """Return the stored values of these records, with the axes in the order of `AXES`."""
        absent = [axis for axis in AXES if axis not in self.axes]
        piece = self.array[self._box(records)][(..., *[None] * len(absent))]
        return piece.transpose([[*self.axes, *absent].index(axis) for axis in AXES])

    def is_fill(self, piece: Records) -> Bool[np.ndarray, "records leads n"]:
        return np.isin(piece, self.fills)

    def unpacked(self, piece: Records) -> Records:
        """Convert stored values to samples, with NaN in place of the fill values."""
        samples = piece
        if self.packing != Packing():
            exact = piece.astype(np.result_type(piece.dtype, np.float32), copy=False)
            samples = self.packing.scale * (exact - self.packing.zero)
        if self.fills.size:
            samples = np.where(self.is_fill(piece), np.float32("nan"), samples)
        return samples

    def packed(self, samples: Records) -> Records:
        """Convert samples to stored values, so that the input's scale and offset still apply."""
        scale, zero = self.packing
        return samples if self.packing == Packing() else samples.astype(self.dtype) / scale + zero

    def read(self, records: slice) -> Records:
        return self.unpacked(self.stored(records))

    def blank(self, path: Path) -> NpyArray:
        """Create a .npy file for the output array, and reserve its disk space."""
        is_fortran = getattr(self.array, "is_fortran", False)
        return NpyArray.blank(path, Header(self.array.shape, is_fortran, self.dtype))

    def put(self, output: NpyArray, records: slice, piece: Records) -> None:
        """Write a piece to `output`, with the axes back in their stored order."""
        piece = piece[tuple(slice(None) if axis in self.axes else 0 for axis in AXES)]
        present = [axis for axis in AXES if axis in self.axes]
        output[self._box(records)] = piece.transpose([*map(present.index, self.axes)])

    @contextmanager
    def writing(self, output: NpyArray, target: Path) -> Iterator[None]:
        """Write the file's copy to `target` after the `with` block has filled `output`.

        The copy is begun and its disk space is reserved on entry, so that errors are raised before
        any record is filtered.
        """
        needed = self.container.begin(self.name, output, target)
        with tempfile.TemporaryFile(dir=target.parent) as reservation:
            if needed:
                # Reserve from the current end of the copy, so that a limit on the size of a file is
                # detected too.
                reservation.seek(target.stat().st_size if target.exists() else 0)
                disk_space.reserve(reservation, needed, target.parent)
            yield
        self.container.finish(self.name, output, target)

    def _box(self, records: slice) -> Box:
        return tuple(records if x == "record" else slice(0, self.size(x)) for x in self.axes)


@contextmanager
def opened(path: Path, choice: Choice, fs: float | None, scratch: Path) -> Iterator[DataSet]:
    """Open the array that `choice` selects as a data set.

    `fs` is the user's sampling rate. `scratch` is a folder for an array that must be decompressed.
    """
    containers.check_size(path.stat().st_size, "it has")
    if not (kind := container_of(path)):
        with path.open("rb") as file:
            npy_array.refuse_pickle(file)
        raise ValueError("--axes and --variable are for .npy, .npz and HDF5 files, and it is none")
    with ExitStack() as stack:
        container = kind(path, stack)
        name = _variable(container.arrays, choice)
        shape, dtype = container.arrays[name]
        containers.check_size(math.prod(shape) * dtype.itemsize, f"{name} has")
        axes = _axes(shape, choice.axes)
        stated = rates.stated(container.rate_candidates(name), fs)
        if not (rate := stated or fs):
            raise ValueError(rates.UNKNOWN)
        if not 0 < rate < math.inf:
            raise ValueError(f"{rate:g} Hz is no sampling rate")
        rates.check_given(fs, [rate])
        array = container.open(name, scratch)
        conventions = container.fills(name), container.packing(name)
        dataset = DataSet(container, name, axes, array, rate, *conventions)
        yield _unpack_large_chunks(dataset, scratch)


def _unpack_large_chunks(dataset: DataSet, scratch: Path) -> DataSet:
    """Decompress the array into `scratch` if a chunk holds more records than a piece.

    Otherwise such a chunk would be decompressed again for every piece that it overlaps.
    """
    if dataset.records_in_chunk <= dataset.records_in_piece:
        return dataset
    array = dataset.array
    unpacked = NpyArray.blank(
        scratch / containers.UNPACKED, Header(array.shape, False, array.dtype)
    )
    boxes.copy(array, unpacked, dataset.chunk)
    return replace(dataset, array=unpacked)


def _variable(arrays: dict[str, ArrayInfo], choice: Choice) -> str:
    """Return the name of the array of samples: the user's choice, or the only one that fits."""
    numeric = {name: x.shape for name, x in arrays.items() if x.dtype.kind in "iuf" and x.shape}
    listed = ", ".join(f"{name} {shape}" for name, shape in [*numeric.items()][:20]) or "none"
    if choice.variable:
        if (name := choice.variable.strip("/")) not in numeric:
            raise ValueError(
                f"it has no array of numbers {name!r} of its own, and links are not followed; "
                f"it has {listed}"
            )
        return name
    long = [name for name, shape in numeric.items() if max(shape) >= MIN_SAMPLES]
    rank = len(choice.axes) or max((len(numeric[name]) for name in long), default=0)
    fitting = [name for name in long if len(numeric[name]) == rank]
    if len(fitting := [*numeric] if len(numeric) == 1 else fitting) != 1:
        raise ValueError(f"choose its array of samples with --variable and --axes; it has {listed}")
    return fitting[0]


def _axes(shape: tuple[int, ...], named: tuple[str, ...]) -> tuple[str, ...]:
    """Check the user's names of the axes. Without names, guess them for one or two axes."""
    if not named:
        if len(shape) > 2 or (len(shape) == 2 and min(shape) > npy.MAX_CHANNELS):
            raise ValueError(npy.unknown_axes(shape))
        named = ("record", "time")[-len(shape) :][:: -1 if shape[0] > shape[-1] else 1]
        warnings.warn(f"took the axes of {shape} for {','.join(named)}; see --axes", stacklevel=2)
    if len(named) != len(shape):
        raise ValueError(f"--axes names {len(named)} axes, and the array has the shape {shape}")
    sizes = dict(zip(named, shape, strict=True))
    if sizes["time"] < MIN_SAMPLES or not 0 < sizes.get("lead", 1) <= MAX_LEADS:
        raise ValueError(f"by --axes the array has {sizes}, which no ECG has; is that their order?")
    return named
