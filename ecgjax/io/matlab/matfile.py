"""Reading the numeric and character arrays of a MATLAB file.

Versions 5 to 7 are parsed here, since SciPy's reader can crash the process on a damaged file.
"""

import math
import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax.io.hdf5 import files as hdf5
from ecgjax.io.peek import Peek

MAX_VALUES = 1 << 30  # the limit on the values in a file, all of which are held in memory
MAX_DEPTH = 8  # levels of nested structs and cells that are read
# The NumPy dtype for each of the format's numeric data types.
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
COMPRESSED, UTF8, UTF16 = 15, 16, 17  # further data types of an element
# The array classes in the low byte of an array's flags, and the flag of a complex array.
CELL, STRUCT, CHARACTERS, NUMBERS, COMPLEX = 1, 2, 4, range(6, 16), 0x800
HDF5_START = 512  # the byte at which the HDF5 content of version 7.3 starts

Variables = dict[str, Any]  # each value is an array or a list of strings
Elements = Iterator[tuple[int, memoryview]]


def is_matlab(file: Peek) -> bool:
    """Return whether the file is a MATLAB file of version 5 or later.

    Version 7.3 is HDF5 after a user block. Other HDF5 files may have a user block too, so MATLAB's
    header text, its byte-order marker or the extension must also be present.
    """
    is_marked = file.start[126:128] in (b"IM", b"MI") or file.path.suffix.lower() == ".mat"
    has_block = file.start[HDF5_START:].startswith(hdf5.MAGIC)
    return file.start.startswith(b"MATLAB") or (has_block and is_marked)


def has(file: Peek, *names: str) -> bool:
    """Return whether the file is a MATLAB file that has all these variables."""
    try:
        return is_matlab(file) and set(names) <= set(variables(file.path, names_only=True))
    except Exception:  # reading the file will report what is wrong
        return False


def variables(path: Path, names_only: bool = False, nested: bool = False) -> Variables:
    """Return the numeric and character arrays of a file, by name.

    With `names_only`, the values may be None. With `nested`, the arrays inside structs and cells
    are included, under names such as `s.field`, `s(2).field` and `c{2}.c`.
    """
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    depth = MAX_DEPTH if nested else 0
    if data[HDF5_START : HDF5_START + len(hdf5.MAGIC)] == hdf5.MAGIC:
        return _version_7_3(path, names_only, depth)
    if data[126:128] not in (b"IM", b"MI"):
        return _version_4(data)
    order, total = "<" if data[126:128] == b"IM" else ">", 0
    found: Variables = {}
    for kind, body in _elements(memoryview(data)[128:], order):
        start = zlib.decompressobj().decompress(body, 1024) if kind == COMPRESSED else None
        head = body if start is None else memoryview(start)[8:]
        form, shape, name, _ = _array_header(head, order)
        # MATLAB stores its objects in an array with no name, which is skipped.
        if not name or not (form in (CHARACTERS, *NUMBERS) or (nested and form in (CELL, STRUCT))):
            continue
        size = len(body) if start is None else struct.unpack_from(f"{order}II", start)[1]
        _check_count(total := total + max(math.prod(shape), size // 8))
        if names_only:
            found[name] = None
            continue
        if start is not None:
            body = memoryview(zlib.decompressobj().decompress(body, size + 8))[8:]
        found.update(_contents(body, order, name, depth))
    return found


def _array_header(body: memoryview, order: str) -> tuple[int | None, list[int], str, Elements]:
    """Return an array's class, shape, name and remaining elements.

    The class is None for a kind of array that is not read.
    """
    parts = _elements(body, order)
    flags = struct.unpack_from(f"{order}I", next(parts)[1])[0] if len(body) else 0
    if flags & COMPLEX or flags & 255 not in (CELL, STRUCT, CHARACTERS, *NUMBERS):
        return None, [], "", parts
    shape = np.frombuffer(next(parts)[1], f"{order}i4").tolist()
    return flags & 255, shape, bytes(next(parts)[1]).decode("latin-1"), parts


def _contents(body: memoryview, order: str, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of an array, or of those nested up to `depth` levels in it."""
    form, shape, _, parts = _array_header(body, order)
    if form in (CELL, STRUCT) and depth:
        fields = None
        if form == STRUCT:
            (width,), names = struct.unpack(f"{order}i", next(parts)[1]), bytes(next(parts)[1])
            fields = [names[at:][:width].split(b"\0")[0] for at in range(0, len(names), width or 1)]
        for index, (_, inner) in enumerate(parts):
            number, field = divmod(index, len(fields or [None]))
            own = fields[field].decode("latin-1") if fields else None
            yield from _contents(
                inner, order, _member(name, number, math.prod(shape), own), depth - 1
            )
    elif form in (CHARACTERS, *NUMBERS):
        kind, values = next(parts)
        if kind == UTF8:
            array = np.array([*map(ord, bytes(values).decode())], int)
        else:
            array = np.frombuffer(values, order + TYPES[4 if kind == UTF16 else kind]).copy()
        if array.size != math.prod(shape):
            # Some writers state another size for an empty string, or count its bytes.
            if form == CHARACTERS:
                return
            raise ValueError(f"its variable {name} claims {shape} values, and has {array.size:,}")
        array = array.reshape(shape, order="F")
        yield name, _strings(array) if form == CHARACTERS else array


def _member(name: str, index: int, count: int, field: str | None) -> str:
    """Return the name of one member of a struct array, or of a cell array if `field` is None.

    The part before the last dot differs for each element, so that the reader treats each element as
    a separate struct. The content of a cell is named after its cell array.
    """
    if field is None:
        return f"{name}{{{index + 1}}}.{name.rpartition('.')[2]}"
    return f"{name}({index + 1}).{field}" if count > 1 else f"{name}.{field}"


def _elements(data: memoryview, order: str) -> Elements:
    """Yield the data type and the bytes of each tagged data element."""
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # a small element, whose data of up to four bytes is inside the tag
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


def _version_7_3(path: Path, names_only: bool, depth: int) -> Variables:
    found: Variables = {}
    total = 0
    with hdf5.opened(path) as file:
        for name, item in hdf5.datasets(file, depth):
            # Groups whose names start with # are MATLAB's internal storage.
            if name.startswith("#") or item.dtype.kind not in "iuf":
                continue
            hdf5.check_stored(item)
            _check_count(total := total + item.size)
            if names_only:
                found[name] = None
            elif not item.attrs.get("MATLAB_empty", 0):
                array = np.atleast_2d(item[()]).T
                is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
                found[name.replace("/", ".")] = _strings(array) if is_text else array
    return found


def _check_count(values: int) -> None:
    if values > MAX_VALUES:
        raise ValueError(f"it has more than the limit of {MAX_VALUES:,} values")


def _strings(codes: np.ndarray) -> list[str]:
    """Convert a matrix of character codes to one string for each row."""
    return (
        ["".join(map(chr, row.astype(int).ravel())).strip(" \0") for row in codes]
        if codes.size
        else []
    )
