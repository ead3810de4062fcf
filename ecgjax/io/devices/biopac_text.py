"""BIOPAC AcqKnowledge's text export."""

import re
from itertools import chain
from pathlib import Path

from ecgjax.io import units
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording
from ecgjax.io.tables.text import Text, quantity


def claims(file: Peek) -> bool:
    return file.has(r"[\d.,eE+-]+ ?\w+/sample") and file.has(r"\d+ channels?\b")


def read(path: Path, fs: float | None) -> Recording:
    text = Text(path)
    period = ",".join(text.head[text.find(r".*/sample", "sampling period") - 1])
    first = text.find(r"\d+ channels?", "count of channels")
    rate, count = units.rate_of(*quantity(period)), int(quantity(text.head[first - 1][0])[0])
    # A channel may itself be called CH1, so the search for the header starts below the names.
    below = (n for n in range(first + 2 * count, len(text.head)) if text.head[n])
    heading = next((n for n in below if re.fullmatch(r"CH\d+", text.head[n][-1])), None)
    described = [", ".join(row) for row in text.head[first:heading]]
    described = described if len(described) == 2 * count else [*filter(None, described)]
    if heading is None or len(described) != 2 * count:
        raise ValueError(f"it lacks a name and a unit for each of {count} channels, and a heading")
    width, lines = len(text.head[heading]), text.lines(heading + 1)
    if width - count not in (0, 1):
        raise ValueError(f"its heading has {width} columns for {count} channels")
    line, row = next(lines, (0, [""]))
    # The row below the header may hold each channel's number of samples.
    stated = 0
    if all(cell.isdecimal() for cell in row[-count:]) and (width == count or not row[0]):
        stated = max(map(int, row[-count:]))
    columns = text.numbers(lines if stated else chain([(line, row)], lines), width, ragged=True)
    if stated and stated != columns.shape[1]:
        raise ValueError(
            f"line {line} counts {stated:,} samples, and it holds {columns.shape[1]:,}"
        )
    parts = zip(described[::2], columns[-count:], described[1::2], strict=True)
    return Recording(tuple(Channel(name, samples, rate, unit) for name, samples, unit in parts))
