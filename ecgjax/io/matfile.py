"""The arrays of numbers and of text at the top level of a MATLAB file.

Versions 5 to 7 are walked here, since SciPy's reader can crash the process on a damaged file.
"""

import math
import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax.io.peek import Peek

MOST_VALUES = 1 << 30  # the file is held in memory
MOST_PACKING = 1100  # deflate's is 1032
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
COMPRESSED, UTF8, UTF16 = 15, 16, 17  # kinds of element
CHARACTERS, NUMBERS, COMPLEX = 4, range(6, 16), 0x800  # of an array's flags
HDF5, HDF5_START = b"\x89HDF\r\n\x1a\n", 512

Variables = dict[str, Any]  # an array, or a list of strings


def is_matlab(file: Peek) -> bool:
    return file.start.startswith(b"MATLAB") or file.start[HDF5_START:].startswith(HDF5)


def has(file: Peek, *names: str) -> bool:
    try:
        return is_matlab(file) and set(names) <= set(variables(file.path, names_only=True))
    except Exception:  # reading it will say what is wrong
        return False


def variables(path: Path, names_only: bool = False) -> Variables:
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if data[HDF5_START : HDF5_START + len(HDF5)] == HDF5:
        return _version_7_3(path, names_only)
    if data[126:128] not in (b"IM", b"MI"):
        return _version_4(data)
    order, total = "<" if data[126:128] == b"IM" else ">", 0
    found: Variables = {}
    for kind, body in _elements(memoryview(data)[128:], order):
        start = zlib.decompressobj().decompress(body, 1024)[8:] if kind == COMPRESSED else body
        parts = _elements(memoryview(start), order)
        flags = struct.unpack_from(f"{order}I", next(parts)[1])[0]
        if flags & COMPLEX or not (flags & 255 == CHARACTERS or flags & 255 in NUMBERS):
            continue
        shape = np.frombuffer(next(parts)[1], f"{order}i4").tolist()
        name = bytes(next(parts)[1]).decode("latin-1")
        _check_count(total := total + math.prod(shape))
        if names_only:
            found[name] = None
            continue
        if kind == COMPRESSED:
            body = memoryview(
                zlib.decompressobj().decompress(body, 8 * abs(math.prod(shape)) + 1024)
            )[8:]
        kind, values = [*_elements(body, order)][3]
        if kind == UTF8:
            array = np.array([*map(ord, bytes(values).decode())], int)
        else:
            array = np.frombuffer(values, order + TYPES[4 if kind == UTF16 else kind]).copy()
        if array.size != math.prod(shape):
            raise ValueError(f"its variable {name} claims {shape} values, and has {array.size:,}")
        array = array.reshape(shape, order="F")
        found[name] = _strings(array) if flags & 255 == CHARACTERS else array
    return found


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # up to four bytes, within the tag
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            data = data[8:]
            continue
        if size > len(data) - 8:
            raise ValueError("it is not a whole MATLAB file: a variable is cut short")
        yield kind, data[8 : 8 + size]
        data = data[8 + size + (0 if kind == COMPRESSED else -size % 8) :]


def _version_4(data: mmap.mmap) -> Variables:
    found, at = {}, 0
    while at < len(data):
        order = "<" if 0 <= struct.unpack_from("<i", data, at)[0] < 1000 else ">"
        kind, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", data, at)
        if kind % 1000 >= 60 or kind >= 2000:
            raise ValueError("it is not a whole MATLAB file")
        dtype = np.dtype(order + ("f8", "f4", "i4", "i2", "u2", "u1")[kind % 100 // 10])
        name, at = data[at + 20 : at + 19 + length].decode("latin-1"), at + 20 + length
        if at + (size := rows * columns * dtype.itemsize) > len(data):
            raise ValueError("it is not a whole MATLAB file: a variable is cut short")
        array = np.frombuffer(data[at : at + size], dtype).reshape(columns, rows).T
        if not imaginary and kind % 10 < 2:
            found[name] = _strings(array) if kind % 10 else array
        at += size * (2 if imaginary else 1)
    return found


def _version_7_3(path: Path, names_only: bool) -> Variables:
    import h5py

    found: Variables = {}
    total = 0
    with h5py.File(path, "r", locking=False) as file:
        for name in file:
            # Links and outside storage would read other files.
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            if not isinstance(item := file[name], h5py.Dataset) or item.dtype.kind not in "iuf":
                continue
            if item.external or item.is_virtual:
                raise ValueError(f"its variable {name} is stored in another file")
            _check_count(total := total + math.prod(item.shape))
            if item.nbytes > MOST_PACKING * path.stat().st_size:
                raise ValueError(f"its variable {name} claims more values than the file can hold")
            if names_only:
                found[name] = None
            elif not item.attrs.get("MATLAB_empty", 0):
                array = np.atleast_2d(item[()]).T
                is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
                found[name] = _strings(array) if is_text else array
    return found


def _check_count(values: int) -> None:
    if values > MOST_VALUES:
        raise ValueError(f"it has more than the limit of {MOST_VALUES:,} values")


def _strings(codes: np.ndarray) -> list[str]:
    return (
        ["".join(map(chr, row.astype(int).ravel())).strip(" \0") for row in codes]
        if codes.size
        else []
    )
