"""Files that hold named arrays: .npy, .npz and HDF5. One array is read, and replaced in a copy."""

import math
import os
import shutil
import zipfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Real

from ecgjax.io import rates, room
from ecgjax.io.boxes import Stored
from ecgjax.io.hdf5 import chunks as hdf5_gzip
from ecgjax.io.hdf5 import files as hdf5
from ecgjax.io.hdf5 import fills as hdf5_fills
from ecgjax.io.hdf5 import writer as hdf5_writer
from ecgjax.io.hdf5.fills import Packing
from ecgjax.io.npy_array import NpyArray, read_header

MAX_BYTES = 128 << 30  # of a file, of all that it unpacks to, and of the array
DEEPEST = 8  # groups within groups
COPIED = 1 << 22  # bytes at a time
LONGEST_TEXT = 4096  # bytes
UNPACKED = "unpacked.npy"

Fills = Real[np.ndarray, " fills"]


class Listed(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Container(Protocol):
    arrays: dict[str, Listed]

    def __init__(self, path: Path, stack: ExitStack) -> None: ...

    def numbers(self, name: str) -> dict[str, float]:
        """The single numbers beside this array that may be its rate."""

    def fills(self, name: str) -> Fills:
        """The values that mark a missing sample in this array, besides NaN."""
        return np.zeros(0)

    def packing(self, name: str) -> Packing:
        return Packing()

    def column(self, name: str, count: int) -> np.ndarray | None:
        """The array of this name, if it is a list of so many numbers or texts."""
        return None

    def open(self, name: str, scratch: Path) -> Stored: ...

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        """Do all that may fail before `new` is filled. Returns the bytes still to be written."""

    def finish(self, name: str, new: NpyArray, target: Path) -> None:
        """Complete a copy of the file, with `new` in this array's place."""


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} {size >> 30:,} GiB, past the limit of {MAX_BYTES >> 30} GiB")


def _single(values: dict[str, Any]) -> dict[str, float]:
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return {name: float(x.item()) for name, x in arrays.items() if _is_number(x)}


def _is_number(x: Any) -> bool:
    return x.shape is not None and math.prod(x.shape) == 1 and x.dtype.kind in "iuf"


def _is_column(x: Any, count: int) -> bool:
    return x.shape in ((count,), (count, 1), (1, count)) and x.dtype.itemsize <= LONGEST_TEXT


class Npy(Container):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._array = NpyArray(path)
        self.arrays = {path.stem: Listed(self._array.shape, self._array.dtype)}

    def numbers(self, name: str) -> dict[str, float]:
        return {}

    def open(self, name: str, scratch: Path) -> Stored:
        return self._array

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        with suppress(OSError):  # a link, and not a move, so that a kill at the end loses nothing
            os.link(new.path, target)
            return 0
        return new.path.stat().st_size

    def finish(self, name: str, new: NpyArray, target: Path) -> None:
        if not target.exists():
            shutil.copyfile(new.path, target)


class Npz(Container):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._zip, self.arrays = stack.enter_context(zipfile.ZipFile(path)), {}
        check_size(sum(member.file_size for member in self._zip.infolist()), "it unpacks to")
        for member in self._zip.infolist():
            if member.filename.endswith(".npy"):
                with self._zip.open(member) as file:
                    shape, _, dtype = read_header(file, member.file_size)
                self.arrays[member.filename[:-4]] = Listed(shape, dtype)

    def numbers(self, name: str) -> dict[str, float]:
        named = (
            key for key, x in self.arrays.items() if rates.NAME.fullmatch(key) and _is_number(x)
        )
        return _single(
            {key: np.lib.format.read_array(self._zip.open(f"{key}.npy")) for key in named}
        )

    def column(self, name: str, count: int) -> np.ndarray | None:
        listed = self.arrays.get(name)
        if listed and _is_column(listed, count) and listed.dtype.kind in "iufSU":
            return np.lib.format.read_array(self._zip.open(f"{name}.npy"))
        return None

    def open(self, name: str, scratch: Path) -> Stored:
        unpacked = scratch / UNPACKED
        with self._zip.open(f"{name}.npy") as source, unpacked.open("wb") as file:
            room.reserve(file, self._zip.getinfo(f"{name}.npy").file_size, scratch)
            file.seek(0)
            shutil.copyfileobj(source, file, COPIED)
        return NpyArray(unpacked)

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        others = [member for member in self._zip.infolist() if member.filename != f"{name}.npy"]
        for member in others:
            with self._zip.open(member) as file:  # to its end, where its checksum is checked
                while file.read(COPIED):
                    pass
        return new.path.stat().st_size + sum(member.compress_size for member in others)

    def finish(self, name: str, new: NpyArray, target: Path) -> None:
        with zipfile.ZipFile(target, "w") as packed:
            packed.comment = self._zip.comment
            for member in self._zip.infolist():
                entry = zipfile.ZipInfo(member.filename, member.date_time)
                entry.compress_type, entry.external_attr = (
                    member.compress_type,
                    member.external_attr,
                )
                is_new = member.filename == f"{name}.npy"
                with (
                    new.path.open("rb") if is_new else self._zip.open(member) as source,
                    packed.open(entry, "w", force_zip64=True) as file,
                ):
                    shutil.copyfileobj(source, file, COPIED)


class Hdf5(Container):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._file = path, stack.enter_context(hdf5.opened(path))
        self.arrays = {
            name: Listed(dataset.shape, dataset.dtype)
            for name, dataset in hdf5.datasets(self._file, DEEPEST)
            # Even the shape of one that is stored elsewhere may be asked of the other file.
            if not hdf5.is_elsewhere(dataset) and dataset.shape is not None
        }

    def numbers(self, name: str) -> dict[str, float]:
        dataset, group = self._file[name], name[: name.rfind("/") + 1]
        found = {
            key: self._file[key][()]
            for key, x in self.arrays.items()
            if key.startswith(group) and rates.NAME.fullmatch(key[len(group) :]) and _is_number(x)
        }
        for attributes in (self._file.attrs, dataset.parent.attrs, dataset.attrs):
            found = {
                key: attributes[key] for key in attributes if rates.NAME.fullmatch(str(key))
            } or found
        return _single(found)

    def fills(self, name: str) -> Fills:
        return hdf5_fills.of(self._file[name])

    def packing(self, name: str) -> Packing:
        return hdf5_fills.packing_of(self._file[name])

    def column(self, name: str, count: int) -> np.ndarray | None:
        if (dataset := dict(hdf5.datasets(self._file, DEEPEST, texts=True)).get(name)) is None:
            return None
        hdf5.check_stored(dataset)
        return dataset[()] if _is_column(dataset, count) else None

    def open(self, name: str, scratch: Path) -> Stored:
        hdf5.check_stored(dataset := self._file[name])
        hdf5_fills.warn_of_valid_range(dataset)
        return hdf5_gzip.quickest(dataset)

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        hdf5_writer.begin(self._path, name, new.dtype, target)
        return new.path.stat().st_size

    def finish(self, name: str, new: NpyArray, target: Path) -> None:
        hdf5_writer.finish(new, name, target)
