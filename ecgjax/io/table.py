"""CSV and TSV, as people and their spreadsheets save them."""

import csv
import math
import re
import warnings
from array import array
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecgjax.io import cells, rates
from ecgjax.io.recording import Channel, Recording, check_one_rate, spans
from ecgjax.io.table_layout import Column, Layout, layout_of

MOST_BYTES = 8 << 30  # a table is held in memory, at eight bytes a cell
HEAD_LINES = 2000
TIME = re.compile(
    r"^t$|time|^sec|^m?s$|^elapsed|^date|^zeit|^temps$|^tiempo|^sample interval", re.I
)
INDEX = re.compile(
    r"^(sample|index|idx|n|no\.?|nr\.?|#|row|unnamed: 0|)s?[ _]?(#|no\.?|number|index)?$", re.I
)
SECONDS = {
    r"ms|msecs?|millis(econds?)?": 1e-3,
    r"[uµμ]s|micros(econds?)?": 1e-6,
    r"ns|nanoseconds?": 1e-9,
    r"s|secs?|seconds?": 1.0,
    r"min(utes?)?": 60.0,
}


def read(path: Path, fs: float | None) -> Recording:
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES >> 30} GiB for a table")
    try:
        with path.open(encoding=cells.encoding_of(path), errors="replace", newline="") as file:
            head = list(islice(file, HEAD_LINES))
            delimiter = cells.delimiter_of(head)
            layout = layout_of(list(cells.rows(head, delimiter)))
            file.seek(0)
            columns = _read_columns(cells.rows(file, delimiter), layout)
    except csv.Error as error:
        raise ValueError(f"it is not a table: {error}") from error

    numeric = [(column, values) for column, values in columns if column.parse]
    axes = [pair for i, pair in enumerate(numeric) if len(numeric) > 1 and _is_axis(*pair, i == 0)]
    fs, first_time = _rate(axes, layout.fs, fs)
    signals = [pair for pair in numeric if not any(pair is axis for axis in axes)]
    text = [(column.name, values) for column, values in columns if not column.parse and any(values)]
    return Recording(
        tuple(Channel(column.name, values, fs, column.unit) for column, values in signals),
        tuple(layout.preamble),
        extras={"first_time": first_time, "text_columns": text},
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


def _is_axis(column: Column, values: np.ndarray, is_first: bool) -> bool:
    """Whether the column counts samples or time."""
    if column.parse is cells.clock or TIME.search(column.name):
        return True
    steps = np.diff(values[np.isfinite(values)])
    rising = steps.size > 0 and (steps >= 0).all() and (steps > 0).mean() > 0.2
    return bool(rising and (INDEX.match(column.name) if column.name else is_first))


def _rate(
    axes: list[tuple[Column, np.ndarray]], stated: float | None, given: float | None
) -> tuple[float, float]:
    """The sampling rate, and the time of the first sample."""
    for column, values in axes:
        if (unit := _seconds_in_unit(column, values)) is None:
            continue
        if column.parse is cells.clock:
            values = values + cells.DAY * np.cumsum(np.diff(values, prepend=0) < -cells.DAY / 2)
        first = float(np.nan_to_num(values[0], posinf=0, neginf=0))
        try:
            rate = rates.from_times((values - first) * unit, rates.resolution_of(values) * unit)
        except ValueError:
            if not given:
                raise
            return given, first * unit
        agreed = (r for r in (given, stated) if r and math.isclose(r, rate, rel_tol=1e-3))
        return next(agreed, rate), first * unit
    if not (rate := stated or given or 0):
        untold = [column.name for column, _ in axes if TIME.search(column.name)]
        raise ValueError(
            (f"the unit of {untold[0]!r} is not given, so " if untold else "") + rates.UNKNOWN
        )
    return rate, 0.0


def _seconds_in_unit(column: Column, values: np.ndarray) -> float | None:
    if column.parse is cells.clock:
        return 1.0
    if column.name and not TIME.search(column.name) or "interval" in column.name.lower():
        return None
    word = column.unit or re.split(r"[\s_/.-]+", column.name)[-1]
    for pattern, seconds in SECONDS.items():
        if re.fullmatch(pattern, word, re.I):
            return seconds
    # Steps of 4 may be milliseconds or anything else, but steps of 0.004 can only be seconds.
    return 1.0 if np.nanmax(values) - np.nanmin(values) < 0.03 * values.size else None
