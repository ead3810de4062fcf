"""From bytes to text."""

from io import TextIOWrapper
from itertools import filterfalse
from pathlib import Path

import chardet

from ecgjax.io import gzipped

# Among all code pages, the few letters of a table's header are too few to choose by: "µV" would
# pass for Chinese. Digits are the same in every legacy code page, so only names can come out wrong.
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
JUDGED = 1 << 16  # bytes


def encoding_of(data: bytes) -> str | None:
    """The name of the codec for a text that begins with these bytes, or None if they are binary."""
    return chardet.detect(data, include_encodings=ENCODINGS, compat_names=False)["encoding"]


def decoded(data: bytes) -> str:
    """The text of a field that its format defines as text."""
    return data.decode("ascii" if data.isascii() else encoding_of(data) or "utf-8", "replace")


def opened(path: Path) -> TextIOWrapper:
    """A text file, gzipped or not, with its line ends as they are."""
    with gzipped.opened(path) as file:
        blocks = iter(lambda: file.read(JUDGED), b"")
        start = next(blocks, b"")
        # The first letter that tells code pages apart may be in a note far down a table.
        later = next(filterfalse(bytes.isascii, blocks), b"") if start.isascii() else b""
        later += file.read(JUDGED) if later else b""  # so that its last letter is whole
    if not (encoding := encoding_of(start + later)):
        raise ValueError("it is not a text table; export it from the spreadsheet as CSV")
    return TextIOWrapper(gzipped.opened(path), encoding, "replace", newline="")
