"""Many records in one array, which is read and written a piece at a time."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

from ecgjax.execution.layout import MOST_LEADS
from ecgjax.io import containers, hdf5, npy, rates
from ecgjax.io.containers import Container, Listed
from ecgjax.io.npy import Index, Mapped
from ecgjax.io.peek import peek

AXES = ("record", "lead", "time")
PIECE = 1 << 23  # samples
LEAST_SAMPLES = 17

Records = Real[np.ndarray, "records leads n"]


class Choice(NamedTuple):
    """What the user has said of a file's arrays."""

    axes: tuple[str, ...] = ()
    variable: str | None = None


def chosen(axes: list[str], variable: str | None) -> Choice:
    names = tuple(name.lower().removesuffix("s") for name in axes)
    if names and not ("time" in names and len(set(names) & set(AXES)) == len(names)):
        raise ValueError(
            f"--axes takes time, and record and lead if there are such, each once and in the "
            f"array's order, not {','.join(axes)!r}"
        )
    return Choice(names, variable)


def kind_of(path: Path) -> type[Container] | None:
    with suppress(OSError):
        file = peek(path)
        if npy.claims(file):
            return containers.Npy
        if file.start.startswith(b"PK") and path.suffix.lower() == ".npz":
            return containers.Npz
        named = path.suffix.lower() in (".h5", ".hdf5", ".hdf")
        if file.start.startswith(hdf5.MAGIC) or (named and not file.start.startswith(b"MATLAB")):
            return containers.Hdf5
    return None


def is_one(path: Path, choice: Choice) -> bool:
    """A .npy whose axes are not named is a recording."""
    return any(choice) or kind_of(path) not in (None, containers.Npy)


@dataclass(frozen=True)
class DataSet:
    container: Container
    name: str
    axes: tuple[str, ...]
    array: Any
    fs: float

    def size(self, axis: str) -> int:
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def dtype(self) -> np.dtype:
        """Of the output. Whole numbers would round what is filtered, and may not go below zero."""
        return self.array.dtype if self.array.dtype.kind == "f" else np.dtype(np.float32)

    def pieces(self, first: int = 0) -> Iterator[slice]:
        """Of the records, in whole chunks of an HDF5 file if those are not too long."""
        count, total = max(PIECE // (self.size("lead") * self.size("time")), 1), self.size("record")
        chunk = dict(zip(self.axes, getattr(self.array, "chunks", None) or (), strict=False))
        if (records := chunk.get("record", 1)) <= 3 * count:
            count = max(count // records, 1) * records
        return (slice(start, min(start + count, total)) for start in range(first, total, count))

    def read(self, records: slice) -> Records:
        absent = [axis for axis in AXES if axis not in self.axes]
        piece = self.array[self._index(records)][(..., *[None] * len(absent))]
        return piece.transpose([[*self.axes, *absent].index(axis) for axis in AXES])

    def blank(self, path: Path) -> Mapped:
        """Room for the output's array."""
        path.unlink(missing_ok=True)  # it may be a link to a finished output
        containers.check_room(math.prod(self.array.shape) * self.dtype.itemsize, path.parent)
        is_fortran = getattr(self.array, "is_fortran", False)
        np.lib.format.open_memmap(path, "w+", self.dtype, self.array.shape, is_fortran)
        return Mapped(path)

    def put(self, output: Mapped, records: slice, piece: Records) -> None:
        piece = piece[tuple(slice(None) if axis in self.axes else 0 for axis in AXES)]
        present = [axis for axis in AXES if axis in self.axes]
        output[self._index(records)] = piece.transpose([*map(present.index, self.axes)])

    def write(self, output: Mapped, target: Path) -> None:
        self.container.write(self.name, output, map(self._index, self.pieces()), target)

    def _index(self, records: slice) -> Index:
        return tuple(records if axis == "record" else slice(None) for axis in self.axes)


@contextmanager
def opened(path: Path, choice: Choice, fs: float | None, scratch: Path) -> Iterator[DataSet]:
    """`scratch` is a folder, for an array that must be unpacked."""
    containers.check_size(path.stat().st_size, "it has")
    if not (kind := kind_of(path)):
        raise ValueError("--axes and --variable are for .npy, .npz and HDF5 files, and it is none")
    with ExitStack() as stack:
        container = kind(path, stack)
        name = _variable(container.arrays, choice)
        shape, dtype = container.arrays[name]
        containers.check_size(math.prod(shape) * dtype.itemsize, f"{name} has")
        axes, stated = _axes(shape, choice.axes), rates.stated(container.numbers(name), fs)
        if not (rate := stated or fs):
            raise ValueError(rates.UNKNOWN)
        rates.check_given(fs, [rate])
        yield DataSet(container, name, axes, container.open(name, scratch), rate)


def _variable(arrays: dict[str, Listed], choice: Choice) -> str:
    numeric = {name: x.shape for name, x in arrays.items() if x.dtype.kind in "iuf" and x.shape}
    listed = ", ".join(f"{name} {shape}" for name, shape in [*numeric.items()][:20]) or "none"
    if choice.variable:
        if (name := choice.variable.strip("/")) not in numeric:
            raise ValueError(
                f"it has no array of numbers {name!r} of its own, and links are not followed; "
                f"it has {listed}"
            )
        return name
    long = [name for name, shape in numeric.items() if max(shape) >= LEAST_SAMPLES]
    rank = len(choice.axes) or max((len(numeric[name]) for name in long), default=0)
    fitting = [name for name in long if len(numeric[name]) == rank]
    if len(fitting := [*numeric] if len(numeric) == 1 else fitting) != 1:
        raise ValueError(f"choose its array of samples with --variable and --axes; it has {listed}")
    return fitting[0]


def _axes(shape: tuple[int, ...], named: tuple[str, ...]) -> tuple[str, ...]:
    if not named:
        if len(shape) > 2 or (len(shape) == 2 and min(shape) > npy.MOST_CHANNELS):
            raise ValueError(npy.unknown_axes(shape))
        named = ("record", "time")[-len(shape) :][:: -1 if shape[0] > shape[-1] else 1]
        warnings.warn(f"took the axes of {shape} for {','.join(named)}; see --axes", stacklevel=2)
    if len(named) != len(shape):
        raise ValueError(f"--axes names {len(named)} axes, and the array has the shape {shape}")
    sizes = dict(zip(named, shape, strict=True))
    if not all(shape) or sizes["time"] < LEAST_SAMPLES or sizes.get("lead", 1) > MOST_LEADS:
        raise ValueError(f"by --axes the array has {sizes}, which no ECG has; is that their order?")
    return named
