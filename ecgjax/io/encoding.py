"""Detecting the encoding of text, and decoding it."""

from io import TextIOWrapper
from itertools import filterfalse
from pathlib import Path

import chardet

from ecgjax.io import gzipped

# The candidate encodings. A table's header has too few letters to choose among all code pages: "µV"
# would be detected as Chinese. Digits are the same in every legacy code page, so a wrong choice can
# only garble names.
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
DETECT_BYTES = 1 << 16  # bytes that are inspected to detect the encoding


def encoding_of(data: bytes) -> str | None:
    """Return the codec of a text that begins with these bytes, or None if they are binary."""
    return chardet.detect(data, include_encodings=ENCODINGS, compat_names=False)["encoding"]


def decoded(data: bytes) -> str:
    """Decode bytes that are known to be text, such as a field of a header."""
    return data.decode("ascii" if data.isascii() else encoding_of(data) or "utf-8", "replace")


def opened(path: Path) -> TextIOWrapper:
    """Open a text file, gzipped or not, without translating its line endings."""
    with gzipped.opened(path) as file:
        blocks = iter(lambda: file.read(DETECT_BYTES), b"")
        start = next(blocks, b"")
        # The first non-ASCII character may be in a note far down a table.
        later = next(filterfalse(bytes.isascii, blocks), b"") if start.isascii() else b""
        later += file.read(DETECT_BYTES) if later else b""  # to complete a split character
    if not (encoding := encoding_of(start + later)):
        raise ValueError("it is not a text table; export it from the spreadsheet as CSV")
    return TextIOWrapper(gzipped.opened(path), encoding, "replace", newline="")
