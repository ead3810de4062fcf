"""Withings' signal.csv. Each row is a recording."""

import csv
import re
from datetime import datetime
from pathlib import Path

import numpy as np

from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, parse_start
from ecgjax.io.tables.text import lines_of, quantity


def claims(file: Peek) -> bool:
    return file.has(r"date\W+type\W.*frequency.*\Wsignal\b")


def read(path: Path, fs: float | None) -> list[Recording]:
    lines = lines_of(path)
    recordings: list[Recording] = []
    heading = next(line for line in lines if re.match(r"\W*date\W+type", line, re.I))
    delimiter = max(",;\t", key=heading.count)
    names = [name.strip(' "\r\n').lower() for name in heading.split(delimiter)]
    for cells in filter(any, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)):
        row, which = dict(zip(names, cells, strict=False)), f"recording {len(recordings) + 1}"
        try:
            samples = np.array(row["signal"].strip("[] ").split(","), float)
        except (KeyError, ValueError):
            raise ValueError(f"the signal of its {which} is not a list of numbers") from None
        rate, seconds = (quantity(row.get(key) or "0")[0] for key in ("frequency", "duration"))
        if samples.size < (seconds - 1) * rate:
            raise ValueError(
                f"its {which} has {samples.size:,} samples for {seconds:g} s; "
                "a spreadsheet cuts long cells short, so use the export as it came"
            )
        start = parse_start(lambda row=row: datetime.fromisoformat(row["date"]))  # type: ignore[misc]
        recordings.append(Recording((Channel("ECG", samples, rate, "uV"),), (), *start))
    return recordings
