"""The start of a file, by which its layout is known."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ecgjax.io import cells

BYTES = 8192


class Peek(NamedTuple):
    path: Path
    start: bytes
    text: str  # empty for a binary file; with "\n" for every line end, and without quotes

    def has(self, pattern: str) -> bool:
        """Whether some line begins so."""
        return bool(re.search(rf"(?mi)^[ \t]*(?:{pattern})", self.text))


def peek(path: Path) -> Peek:
    with path.open("rb") as file:
        start, text = file.read(BYTES), ""
    with suppress(ValueError):
        text = start.decode(cells.encoding_of(path), "replace").translate(cells.FULL_WIDTH)
    return Peek(path, start, re.sub(r"\r\n?", "\n", text).replace('"', ""))
