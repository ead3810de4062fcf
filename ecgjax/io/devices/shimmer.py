"""Shimmer Consensys' CSV export."""

import re
from datetime import UTC, datetime
from pathlib import Path

from ecgjax.io import timeline
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, parse_start
from ecgjax.io.tables import body
from ecgjax.io.tables.text import Text

TIME = r".*Timestamp(Sync)?(_Unix|_Shimmer)?_CAL"  # the name of the time column
CLOCK_HZ = 32768  # every sampling rate is this divided by an integer


def claims(file: Peek) -> bool:
    return file.has(TIME)


def read(path: Path, fs: float | None) -> Recording:
    text = Text(path)
    heading = text.find(TIME, "column of times")
    names, lines = text.head[heading - 1], text.lines(heading)
    line, units = next(lines, (heading + 1, []))
    clock = next(i for i, name in enumerate(names) if re.fullmatch(TIME, name, re.I))
    units += [""] * (len(names) - len(units))  # a column added by a user has no unit
    if len(units) != len(names) or units[clock] != "ms":
        raise ValueError(f"line {line} is not a unit for each column, with times in ms")
    columns, texts = text.numbers_and_texts(lines, names)
    stamps = columns[clock]
    times = timeline.from_stamps(stamps, 1e-3, fs)
    exact = CLOCK_HZ / max(round(CLOCK_HZ / times.fs), 1)
    rate = exact if abs(exact / times.fs - 1) < 1e-3 else times.fs
    channels = [
        Channel(names[index], times.place(samples), rate, units[index])
        for index, samples in columns.items()
        if "timestamp" not in names[index].lower()
    ]
    added = [(names[index], body.placed(x, times)) for index, x in texts.items() if any(x)]
    start = parse_start(lambda: datetime.fromtimestamp(stamps[0] / 1e3, UTC))
    start = start if "Unix" in names[clock] else (None, None)
    return Recording(tuple(channels), (), *start, extras={"text_columns": added})
