"""Files that hold named arrays: .npy, .npz and HDF5. One array is read, and replaced in a copy."""

import math
import os
import shutil
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from ecgjax.io import hdf5, rates
from ecgjax.io.npy import Index, Mapped

MOST_BYTES = 128 << 30  # of a file, of all that it unpacks to, and of the array
DEEPEST = 8  # groups within groups
COPIED = 1 << 22  # bytes at a time


class Listed(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Container(Protocol):
    arrays: dict[str, Listed]

    def __init__(self, path: Path, stack: ExitStack) -> None: ...

    def numbers(self, name: str) -> dict[str, float]:
        """The single numbers beside this array that may be its rate."""

    def open(self, name: str, scratch: Path) -> Any:
        """What gives a NumPy array for a tuple of slices."""

    def write(self, name: str, new: Mapped, pieces: Iterable[Index], target: Path) -> None:
        """A copy of the file, with `new` in this array's place."""


def check_size(size: int, what: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{what} {size >> 30:,} GiB, past the limit of {MOST_BYTES >> 30} GiB")


def check_room(size: int, folder: Path) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise ValueError(f"it needs {size >> 20:,} MiB in {folder}, where {free >> 20:,} are free")


def _listed(file: Any, size: int) -> Listed:
    """From a .npy header, which unpickles nothing."""
    form = np.lib.format
    read = (
        form.read_array_header_1_0 if form.read_magic(file)[0] == 1 else form.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if not dtype.hasobject and (claimed := math.prod(shape) * dtype.itemsize) > size:
        check_size(claimed, "its header claims")
        raise ValueError(f"its header claims {shape} values, in {size:,} bytes")
    return Listed(shape, dtype)


def _single(values: dict[str, Any]) -> dict[str, float]:
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return {name: float(x.item()) for name, x in arrays.items() if _is_number(x)}


def _is_number(x: Any) -> bool:
    return x.shape is not None and math.prod(x.shape) == 1 and x.dtype.kind in "iuf"


class Npy:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        with path.open("rb") as file:
            self._path, self.arrays = path, {path.stem: _listed(file, path.stat().st_size)}

    def numbers(self, name: str) -> dict[str, float]:
        return {}

    def open(self, name: str, scratch: Path) -> Mapped:
        return Mapped(self._path)

    def write(self, name: str, new: Mapped, pieces: Iterable[Index], target: Path) -> None:
        with suppress(OSError):  # not moved, so that a kill before the end loses nothing
            return os.link(new.path, target)
        shutil.copyfile(new.path, target)


class Npz:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._zip, self.arrays = stack.enter_context(zipfile.ZipFile(path)), {}
        check_size(sum(member.file_size for member in self._zip.infolist()), "it unpacks to")
        for member in self._zip.infolist():
            if member.filename.endswith(".npy"):
                with self._zip.open(member) as file:
                    self.arrays[member.filename[:-4]] = _listed(file, member.file_size)

    def numbers(self, name: str) -> dict[str, float]:
        named = (
            key for key, x in self.arrays.items() if rates.NAME.fullmatch(key) and _is_number(x)
        )
        return _single(
            {key: np.lib.format.read_array(self._zip.open(f"{key}.npy")) for key in named}
        )

    def open(self, name: str, scratch: Path) -> Mapped:
        (unpacked := scratch / "unpacked.npy").unlink(missing_ok=True)
        check_room(self._zip.getinfo(f"{name}.npy").file_size, scratch)
        with self._zip.open(f"{name}.npy") as source, unpacked.open("wb") as file:
            shutil.copyfileobj(source, file, COPIED)
        return Mapped(unpacked)

    def write(self, name: str, new: Mapped, pieces: Iterable[Index], target: Path) -> None:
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


class Hdf5:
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
                key: attributes[key] for key in attributes if rates.NAME.fullmatch(key)
            } or found
        return _single(found)

    def open(self, name: str, scratch: Path) -> hdf5.Dataset:
        hdf5.check_stored(self._file[name])
        return self._file[name]

    def write(self, name: str, new: Mapped, pieces: Iterable[Index], target: Path) -> None:
        shutil.copyfile(self._path, target)
        with hdf5.opened(target, "r+") as file:
            dataset = hdf5.with_dtype(file, name, new.dtype)
            for piece in pieces:
                dataset[piece] = new[piece]
