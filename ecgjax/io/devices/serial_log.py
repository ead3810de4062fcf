"""A serial monitor's log of one lead, with lines like `12:00:00.044 -> 506` or `ECG: 32112`.

A line with `!` in place of the value means that the lead was off, and gives a missing sample.
"""

import re
from array import array
from pathlib import Path

import numpy as np

from ecgjax.io import rates, timeline
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording
from ecgjax.io.tables import cells
from ecgjax.io.tables.text import lines_of

LINE = re.compile(
    r"(?:(?P<time>\d+:\d\d:\d\d[.,]\d+) *-> *)?"
    r"(?:!.*|(?:(?P<name>[A-Za-z]\w{0,20}) *: *)?(?P<value>[-+]?\d+(?:\.\d+)?))"
)


def _match(line: str) -> re.Match[str] | None:
    return LINE.fullmatch(line.strip(' \t\r\n",;'))


def claims(file: Peek) -> bool:
    lines = [line for line in file.text.splitlines()[:-1] if line.strip(" \t,;")]
    found = [*filter(None, map(_match, lines))]
    marked = (
        any(m["value"] is None for m in found)
        or sum(bool(m["time"] or m["name"]) for m in found) > len(lines) / 2
    )
    return marked and len(found) > 0.8 * len(lines) > 4


def read(path: Path, fs: float | None) -> Recording:
    values, stamps, names, error = array("d"), array("d"), set(), ""
    for number, line in enumerate(lines_of(path), 1):
        if not (found := _match(line)):
            # Other lines are allowed only before the first sample, such as a start-up message, and
            # after the last, such as a truncated line.
            if values and line.strip(' \t\r\n",;'):
                error = error or f"line {number} is no sample: {line.strip()[:80]!r}"
            continue
        if error:
            raise ValueError(error)
        values.append(float(found["value"] or "nan"))
        stamps.append(cells.clock(found["time"] or ""))
        names.add(found["name"])
    if len(named := sorted(names - {None})) > 1:
        raise ValueError(f"its lines have several labels: {', '.join(named[:5])}")
    samples = np.frombuffer(values)
    if np.isfinite(stamps).any():
        times = timeline.from_times(cells.unwrap_midnight(np.frombuffer(stamps)), 1e-3, fs)
        samples, fs = times.place(samples), times.fs
    if not fs:
        raise ValueError(rates.UNKNOWN)
    return Recording((Channel("".join(named), samples, fs, "counts"),))
