"""A Polar H10 through Polar Sensor Logger. A lost packet leaves no rows."""

import re
from datetime import datetime
from pathlib import Path

from ecgjax.io import timeline
from ecgjax.io.cells import Row
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, started
from ecgjax.io.text import Text


def claims(file: Peek) -> bool:
    return file.has(r"Phone timestamp\W+sensor timestamp \[ns\].*ecg")


def read(path: Path, fs: float | None) -> Recording:
    text = Text(path)
    heading = text.find("Phone timestamp", "heading")
    names = [name.lower() for name in text.head[heading - 1][1:]]
    columns = text.numbers(map(_after_the_date, text.lines(heading)), len(names))
    # A spreadsheet rounds the nanoseconds away, and keeps the milliseconds.
    clock, unit = ("timestamp [ms]", 1e-3) if "timestamp [ms]" in names else (names[0], 1e-9)
    times = timeline.from_stamps(columns[names.index(clock)], unit, fs)
    channels = [
        Channel(found[1], times.place(samples), times.fs, found[2] or "")
        for name, samples in zip(text.head[heading - 1][1:], columns, strict=True)
        if "timestamp" not in name.lower()
        and (found := re.fullmatch(r"(.*?)(?: ?\[(.*)\])?", name, re.S))
    ]
    start = started(lambda: datetime.fromisoformat(next(text.lines(heading))[1][0]))
    return Recording(tuple(channels), (), *start)


def _after_the_date(numbered: tuple[int, Row]) -> tuple[int, Row]:
    line, (date, *values) = numbered
    if not re.search(r"\d", date):
        raise ValueError(f"line {line} does not begin with a time: {date[:80]!r}")
    return line, values
