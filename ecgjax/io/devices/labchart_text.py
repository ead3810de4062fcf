"""ADInstruments LabChart's text export. Each block has its own preamble, and is a recording."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from ecgjax.io import timeline, units
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Annotation, Channel, Recording, parse_start
from ecgjax.io.tables.cells import Row
from ecgjax.io.tables.text import Lines, Text, quantity

EXCEL_EPOCH = datetime(1899, 12, 30)


def claims(file: Peek) -> bool:
    return file.has("Interval=") and file.has("ChannelTitle=")


def read(path: Path, fs: float | None) -> list[Recording]:
    text, blocks = Text(path), []
    stated: dict[str, Row] = {}
    lines = text.lines(text.find("Interval=", "Interval=") - 1)
    for is_preamble, group in groupby(lines, lambda pair: pair[1][0].endswith("=")):
        if is_preamble:
            stated |= {row[0][:-1]: row[1:] for _, row in group}
        else:
            blocks.append(_block(text, stated, iter(group)))
    return blocks


def _block(text: Text, stated: dict[str, Row], lines: Iterator[tuple[int, Row]]) -> Recording:
    rate, names = units.rate_of(*quantity(" ".join(stated["Interval"]))), stated["ChannelTitle"]
    notes: list[tuple[int, str]] = []

    def without_comments() -> Lines:
        for count, (line, row) in enumerate(lines):
            cut = next((i for i, cell in enumerate(row) if re.match(r"#[*\d]", cell)), None)
            if cut is not None:
                notes.append((count, " ".join(row[cut:]).partition(" ")[2]))
            yield line, row[:cut]

    rows = iter(without_comments())
    first = next(rows)
    timed = len(first[1]) > len(names)
    columns = text.numbers(chain([first], rows), len(names) + timed)
    times = timeline.Timeline(rate, np.arange(columns.shape[1]))
    if timed and columns.shape[1] > 1:
        times = timeline.from_stamps(columns[0], 1, rate)
    padded = ([*stated.get(key, []), *["*"] * len(names)] for key in ("Range", "UnitName"))
    channels = [
        Channel(
            name,
            times.place(samples),
            rate,
            span.split(" ")[-1].strip("*") if unit == "*" else unit,
        )
        for name, samples, span, unit in zip(names, columns[timed:], *padded, strict=False)
    ]
    annotations = tuple(Annotation(times.places[row] / rate, None, note) for row, note in notes)

    def start() -> datetime:
        return EXCEL_EPOCH + timedelta(
            milliseconds=round(quantity(stated["ExcelDateTime"][0])[0] * 864e5)
        )

    return Recording(tuple(channels), (), *parse_start(start), annotations)
