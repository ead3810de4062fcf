"""Reading the start of a file, from which its format is recognised."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ecgjax.io import encoding, gzipped
from ecgjax.io.tables import cells

BYTES = 8192  # bytes at the start of a file that are searched


class Peek(NamedTuple):
    """The first `BYTES` bytes of a file, raw and as text."""

    path: Path
    start: bytes
    # The decompressed and decoded start, with "\n" for every line ending and without double quotes.
    # It is empty for a binary file.
    text: str

    def has(self, pattern: str) -> bool:
        """Return whether some line starts with this regular expression, ignoring case."""
        return bool(re.search(rf"(?mi)^[ \t]*(?:{pattern})", self.text))


def peek(path: Path) -> Peek:
    with path.open("rb") as file:
        start, text = file.read(BYTES), ""
    with suppress(*gzipped.ERRORS), gzipped.opened(path) as unpacked:
        if codec := encoding.encoding_of(head := unpacked.read(encoding.DETECT_BYTES)):
            text = head[:BYTES].decode(codec, "replace").translate(cells.FULL_WIDTH)
    return Peek(path, start, re.sub(r"\r\n?", "\n", text).replace('"', ""))
