"""CSV and TSV, as people and their spreadsheets save them."""

import csv
import re
import warnings
from array import array
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecgjax.io import cells
from ecgjax.io.axes import TIME, Series, sampled
from ecgjax.io.npy import MOST_CHANNELS
from ecgjax.io.recording import Channel, Recording, check_one_rate, spans
from ecgjax.io.table_layout import Column, Layout, layout_of
from ecgjax.io.text import HEAD_LINES, lines_of, trimmed


def read(path: Path, fs: float | None) -> Recording:
    head = list(islice(lines_of(path), HEAD_LINES))
    delimiter = cells.delimiter_of(head)
    turned = _turned(first := list(cells.rows(head, delimiter)))
    layout = layout_of((turned or first)[:HEAD_LINES])
    columns = _read_columns(turned or cells.rows(lines_of(path), delimiter), layout)

    numeric = [Series(c.name, c.unit, x, c.parse is cells.clock) for c, x in columns if c.parse]
    chosen, times, first_time = sampled(numeric, layout.fs, fs)
    signals = [numeric[index] for index in chosen]
    for signal in signals:
        cells.check_thousands(signal.values)
    text = []
    for column, values in (pair for pair in columns if not pair[0].parse and any(pair[1])):
        placed = np.full(times.places[-1] + 1, "", object)
        placed[times.places] = values
        text.append((column.name, placed))
    return Recording(
        tuple(Channel(c.name, times.place(c.values), times.fs, c.unit) for c in signals),
        tuple(layout.preamble),
        extras={"first_time": first_time, "text_columns": text, "preamble": layout.preamble},
    )


def write(recording: Recording, path: Path) -> None:
    channels, extras = recording.channels, recording.extras
    check_one_rate(channels, "a table")
    text: Any = extras.get("text_columns", [])
    names = [f"{c.name} ({c.unit})".strip() if c.unit else c.name for c in channels]
    header = [as_text(name) for name in ("time (s)", *names, *(name for name, _ in text))]
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    # Without the mark, a spreadsheet reads µV in its own code page.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerow(header)
        for span in spans(len(channels[0].samples)):
            time = np.arange(span.start, span.stop) / channels[0].fs + extras.get("first_time", 0)
            columns = [time.round(7), *(_shortest(channel.samples[span]) for channel in channels)]
            columns += [[as_text(cell) for cell in values[span]] for _, values in text]
            frame = pd.DataFrame(dict(enumerate(columns)))
            frame.to_csv(file, sep=delimiter, header=False, index=False, lineterminator="\n")


def as_text(cell: str) -> str:
    """A spreadsheet would take -aVR for a formula."""
    cell = re.sub(r"[\r\n]+", " ", cell)  # or what follows would begin a cell of its own
    return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) else cell


def _shortest(values: np.ndarray) -> np.ndarray:
    single = values.astype(np.float32)
    return single if np.array_equal(single, values, equal_nan=True) else values


def _read_columns(rows: Iterable[cells.Row], layout: Layout) -> list[tuple[Column, Any]]:
    stores: list[Any] = [array("d") if column.parse else [] for column in layout.columns]
    parsers = [column.parse or str for column in layout.columns]
    width, hollow, complaint = len(stores), [], None
    for line, row in islice(enumerate(rows, 1), layout.start, None):
        # pandas writes a missing value in a lone column as "", which is no blank line.
        if not any(row) and not (row and width == 1):
            hollow += [len(stores[0])] if len(row) > 1 else []
            continue
        if cells.is_comment(row):
            continue
        try:
            if any(row[width:]):
                raise ValueError
            row += [""] * (width - len(row))
            values = [parse(cell) for parse, cell in zip(parsers, row, strict=False)]
        except ValueError:
            complaint = complaint or f"line {line} is not {width} values like those above: {row}"
            if any(re.match(r"[-+]?\d", cell) for cell in row):
                raise ValueError(complaint) from None
            continue  # a footer, if no more data follow
        if complaint:
            raise ValueError(complaint)
        for store, value in zip(stores, values, strict=True):
            store.append(value)
    inside = sum(position < len(stores[0]) for position in hollow)
    if inside and not any(TIME.search(column.name) for column in layout.columns):
        warnings.warn(f"skipped {inside} empty rows; write NaN for missing samples", stacklevel=4)
    return [
        (column, np.frombuffer(store) if column.parse else store)
        for column, store in zip(layout.columns, stores, strict=True)
    ]


def _turned(rows: list[cells.Row]) -> list[cells.Row] | None:
    """Samples that were printed along a line for each channel, as columns under the other lines."""
    long = [trimmed(row) for row in rows if sum(map(bool, row)) > MOST_CHANNELS]
    if not long or len(long) >= min(len(long[0]), HEAD_LINES // 2):
        return None
    if len(long) > MOST_CHANNELS or len(set(map(len, long))) > 1:
        raise ValueError(
            f"time may run along its {len(long)} long lines or down them; "
            "save a column for each channel, or many records as one .npy for --axes"
        )
    others = [row for row in rows if any(row) and sum(map(bool, row)) <= MOST_CHANNELS]
    if sum(bool(re.match(r"[-+]?\d", row[-1])) for row in others) > MOST_CHANNELS:
        return None  # a table, under a long line of something else
    if len(long) > 1:
        warnings.warn(f"took each of its {len(long)} long lines for a channel", stacklevel=3)
    for row in long:  # as a program prints a list
        row[0], row[-1] = row[0].lstrip("[({ "), row[-1].rstrip("])}; ")
        if re.fullmatch(r"#[A-Z/0]+[!?]|.*[^-+−\d.,\s].*\d[.,]\d+", row[0]):
            raise ValueError(f"a line begins with {row[0]!r}, which is no sample and no name")
    if len(long) == 1:
        long[0][0] = long[0][0] or "NaN"
    # Behind a mark, so that none is taken for a sample.
    return [[f"# {' '.join(row)}"] for row in others] + [[*row] for row in zip(*long, strict=True)]
