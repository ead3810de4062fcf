"""Polar Sensor Logger's files from a Polar H10. A lost packet shows as a jump in the times."""

import re
from datetime import datetime
from pathlib import Path

from ecgjax.io import timeline
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, parse_start
from ecgjax.io.tables import body
from ecgjax.io.tables.cells import Row
from ecgjax.io.tables.text import Text

MILLISECONDS, NANOSECONDS = "timestamp [ms]", "sensor timestamp [ns]"


def claims(file: Peek) -> bool:
    return file.has(r"Phone timestamp\W+sensor timestamp \[ns\].*ecg")


def read(path: Path, fs: float | None) -> Recording:
    text = Text(path)
    heading = text.find("Phone timestamp", "heading")
    names = text.head[heading - 1]
    columns, texts = text.numbers_and_texts(map(_check_time, text.lines(heading)), names)
    clocks = {names[index].lower(): column for index, column in columns.items()}
    # Prefer the milliseconds, since a spreadsheet rounds the long nanosecond values.
    clock, unit = (MILLISECONDS, 1e-3) if MILLISECONDS in clocks else (NANOSECONDS, 1e-9)
    times = timeline.from_stamps(clocks[clock], unit, fs)
    channels = [
        Channel(found[1], times.place(samples), times.fs, found[2] or "")
        for index, samples in columns.items()
        if "timestamp" not in names[index].lower()
        and (found := re.fullmatch(r"(.*?)(?: ?\[(.*)\])?", names[index], re.S))
    ]
    added = [(names[i], body.placed(x, times)) for i, x in texts.items() if i and any(x)]
    start = parse_start(lambda: datetime.fromisoformat(texts[0][0]))
    return Recording(tuple(channels), (), *start, extras={"text_columns": added})


def _check_time(numbered: tuple[int, Row]) -> tuple[int, Row]:
    """Return a numbered row unchanged, after checking that it starts with a time."""
    line, (date, *_) = numbered
    if not re.search(r"\d", date):
        raise ValueError(f"line {line} does not begin with a time: {date[:80]!r}")
    return numbered
