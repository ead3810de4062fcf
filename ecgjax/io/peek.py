"""The start of a file, by which its layout is known."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ecgjax.io import encoding, gzipped
from ecgjax.io.tables import cells

BYTES = 8192


class Peek(NamedTuple):
    path: Path
    start: bytes
    text: str  # unpacked; empty for a binary file; with "\n" for every line end, and without quotes

    def has(self, pattern: str) -> bool:
        """Whether some line begins so."""
        return bool(re.search(rf"(?mi)^[ \t]*(?:{pattern})", self.text))


def peek(path: Path) -> Peek:
    with path.open("rb") as file:
        start, text = file.read(BYTES), ""
    with suppress(*gzipped.ERRORS), gzipped.opened(path) as unpacked:
        if codec := encoding.encoding_of(head := unpacked.read(encoding.JUDGED)):
            text = head[:BYTES].decode(codec, "replace").translate(cells.FULL_WIDTH)
    return Peek(path, start, re.sub(r"\r\n?", "\n", text).replace('"', ""))
