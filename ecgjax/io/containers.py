"""Files that hold named arrays: .npy, .npz and HDF5.

One array of such a file is read. The output is a copy of the file in which that array is replaced.
"""

import math
import os
import shutil
import zipfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Real

from ecgjax.io import disk_space, rates
from ecgjax.io.boxes import Stored
from ecgjax.io.hdf5 import chunks as hdf5_chunks
from ecgjax.io.hdf5 import files as hdf5
from ecgjax.io.hdf5 import fills as hdf5_fills
from ecgjax.io.hdf5 import writer as hdf5_writer
from ecgjax.io.hdf5.fills import Packing
from ecgjax.io.npy_array import NpyArray, read_header

MAX_BYTES = 128 << 30  # the limit for a file, its decompressed content, and the array
MAX_DEPTH = 8  # levels of nested HDF5 groups that are searched
COPY_BYTES = 1 << 22  # bytes that are copied at a time
MAX_TEXT_BYTES = 4096  # of one string in a list of identifiers
UNPACKED = "unpacked.npy"  # the name of the array's decompressed copy in the scratch folder

Fills = Real[np.ndarray, " fills"]  # fill values, which mark missing samples


class ArrayInfo(NamedTuple):
    """The shape and the dtype of an array that has not been read yet."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Container(Protocol):
    """An open file of named arrays. It stays open until `stack` is closed."""

    arrays: dict[str, ArrayInfo]

    def __init__(self, path: Path, stack: ExitStack) -> None: ...

    def rate_candidates(self, name: str) -> dict[str, float]:
        """Return the named scalars that may state the sampling rate of this array."""

    def fills(self, name: str) -> Fills:
        """Return the values other than NaN that mark a missing sample in this array."""
        return np.zeros(0)

    def packing(self, name: str) -> Packing:
        """Return the scale and the zero that convert the array's stored values to samples."""
        return Packing()

    def column(self, name: str, count: int) -> np.ndarray | None:
        """Return the named array if it is a vector of `count` numbers or strings, or else None."""
        return None

    def open(self, name: str, scratch: Path) -> Stored:
        """Open the array for reading. If it must be decompressed first, use `scratch`."""

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        """Start the copy at `target`, and do every step that can fail before `new` is filled.

        Return the number of bytes that `finish` will still write.
        """

    def finish(self, name: str, new: NpyArray, target: Path) -> None:
        """Complete the copy at `target`, with `new` in place of the named array."""


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} {size >> 30:,} GiB, past the limit of {MAX_BYTES >> 30} GiB")


def _scalars(values: dict[str, Any]) -> dict[str, float]:
    arrays = {name: np.asarray(value) for name, value in values.items()}
    return {name: float(x.item()) for name, x in arrays.items() if _is_scalar(x)}


def _is_scalar(x: Any) -> bool:
    return x.shape is not None and math.prod(x.shape) == 1 and x.dtype.kind in "iuf"


def _is_column(x: Any, count: int) -> bool:
    return x.shape in ((count,), (count, 1), (1, count)) and x.dtype.itemsize <= MAX_TEXT_BYTES


class Npy(Container):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._array = NpyArray(path)
        self.arrays = {path.stem: ArrayInfo(self._array.shape, self._array.dtype)}

    def rate_candidates(self, name: str) -> dict[str, float]:
        return {}

    def open(self, name: str, scratch: Path) -> Stored:
        return self._array

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        # Link instead of moving, so that `new` survives if the run is killed at the very end.
        with suppress(OSError):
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
                self.arrays[member.filename[:-4]] = ArrayInfo(shape, dtype)

    def rate_candidates(self, name: str) -> dict[str, float]:
        named = (
            key for key, x in self.arrays.items() if rates.NAME.fullmatch(key) and _is_scalar(x)
        )
        return _scalars(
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
            disk_space.reserve(file, self._zip.getinfo(f"{name}.npy").file_size, scratch)
            file.seek(0)
            shutil.copyfileobj(source, file, COPY_BYTES)
        return NpyArray(unpacked)

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        others = [member for member in self._zip.infolist() if member.filename != f"{name}.npy"]
        for member in others:
            # Reading a member to its end verifies its checksum.
            with self._zip.open(member) as file:
                while file.read(COPY_BYTES):
                    pass
        return new.path.stat().st_size + sum(member.compress_size for member in others)

    def finish(self, name: str, new: NpyArray, target: Path) -> None:
        with zipfile.ZipFile(target, "w") as archive:
            archive.comment = self._zip.comment
            for member in self._zip.infolist():
                entry = zipfile.ZipInfo(member.filename, member.date_time)
                entry.compress_type, entry.external_attr = (
                    member.compress_type,
                    member.external_attr,
                )
                is_new = member.filename == f"{name}.npy"
                with (
                    new.path.open("rb") if is_new else self._zip.open(member) as source,
                    archive.open(entry, "w", force_zip64=True) as file,
                ):
                    shutil.copyfileobj(source, file, COPY_BYTES)


class Hdf5(Container):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._file = path, stack.enter_context(hdf5.opened(path))
        self.arrays = {
            name: ArrayInfo(dataset.shape, dataset.dtype)
            for name, dataset in hdf5.datasets(self._file, MAX_DEPTH)
            # Skip datasets that are stored in other files, since even asking for their shape may
            # open those files.
            if not hdf5.is_elsewhere(dataset) and dataset.shape is not None
        }

    def rate_candidates(self, name: str) -> dict[str, float]:
        dataset, group = self._file[name], name[: name.rfind("/") + 1]
        found = {
            key: self._file[key][()]
            for key, x in self.arrays.items()
            if key.startswith(group) and rates.NAME.fullmatch(key[len(group) :]) and _is_scalar(x)
        }
        for attributes in (self._file.attrs, dataset.parent.attrs, dataset.attrs):
            found = {
                key: attributes[key] for key in attributes if rates.NAME.fullmatch(str(key))
            } or found
        return _scalars(found)

    def fills(self, name: str) -> Fills:
        return hdf5_fills.of(self._file[name])

    def packing(self, name: str) -> Packing:
        return hdf5_fills.packing_of(self._file[name])

    def column(self, name: str, count: int) -> np.ndarray | None:
        if (dataset := dict(hdf5.datasets(self._file, MAX_DEPTH, texts=True)).get(name)) is None:
            return None
        hdf5.check_stored(dataset)
        return dataset[()] if _is_column(dataset, count) else None

    def open(self, name: str, scratch: Path) -> Stored:
        hdf5.check_stored(dataset := self._file[name])
        hdf5_fills.warn_of_valid_range(dataset)
        return hdf5_chunks.fastest(dataset)

    def begin(self, name: str, new: NpyArray, target: Path) -> int:
        hdf5_writer.begin(self._path, name, new.dtype, target)
        return new.path.stat().st_size

    def finish(self, name: str, new: NpyArray, target: Path) -> None:
        hdf5_writer.finish(new, name, target)
