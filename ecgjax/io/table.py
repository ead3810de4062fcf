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

from ecgjax.io import cells, rates, timeline, units
from ecgjax.io.recording import Channel, Recording, check_one_rate, spans
from ecgjax.io.table_layout import Column, Layout, layout_of
from ecgjax.io.text import HEAD_LINES, lines_of

TIME = re.compile(
    r"^t$|time|^sec|^m?s$|^elapsed|^date|^zeit|^temps$|^tiempo|^sample interval", re.I
)
INDEX = re.compile(
    r"^(sample|index|idx|n|no\.?|nr\.?|#|row|unnamed: 0|)s?[ _]?(#|no\.?|number|index)?$", re.I
)


def read(path: Path, fs: float | None) -> Recording:
    head = list(islice(lines_of(path), HEAD_LINES))
    delimiter = cells.delimiter_of(head)
    layout = layout_of(list(cells.rows(head, delimiter)))
    columns = _read_columns(cells.rows(lines_of(path), delimiter), layout)

    numeric = [(column, values) for column, values in columns if column.parse]
    axes = [pair for i, pair in enumerate(numeric) if len(numeric) > 1 and _is_axis(*pair, i == 0)]
    times, first_time = _timeline(axes, layout.fs, fs, len(numeric[0][1]))
    signals = [pair for pair in numeric if not any(pair is axis for axis in axes)]
    text = []
    for column, values in (pair for pair in columns if not pair[0].parse and any(pair[1])):
        placed = np.full(times.places[-1] + 1, "", object)
        placed[times.places] = values
        text.append((column.name, placed))
    return Recording(
        tuple(Channel(c.name, times.place(values), times.fs, c.unit) for c, values in signals),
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


def _is_axis(column: Column, values: np.ndarray, is_first: bool) -> bool:
    """Whether the column counts samples or time."""
    if column.parse is cells.clock or TIME.search(column.name):
        return True
    steps = np.diff(values[np.isfinite(values)])
    rising = steps.size > 0 and (steps >= 0).all() and (steps > 0).mean() > 0.2
    return bool(rising and (INDEX.match(column.name) if column.name else is_first))


def _timeline(
    axes: list[tuple[Column, np.ndarray]], stated: float | None, given: float | None, rows: int
) -> tuple[timeline.Timeline, float]:
    """With the time of the first sample."""
    if not rows:
        raise ValueError("it holds no row of numbers")
    for column, values in axes:
        if (unit := _seconds_in_unit(column, values)) is None:
            continue
        if column.parse is cells.clock:
            values = cells.past_midnight(values)
        first = float(np.nan_to_num(values[0], posinf=0, neginf=0))
        times = timeline.from_stamps(values, unit, given)
        agrees = stated and math.isclose(stated, times.fs, rel_tol=0.02 if times.jittered else 1e-3)
        return times._replace(fs=stated) if stated and agrees and not given else times, first * unit
    if not (rate := stated or given or 0):
        untold = [column.name for column, _ in axes if TIME.search(column.name)]
        raise ValueError(
            (f"the unit of {untold[0]!r} is not given, so " if untold else "") + rates.UNKNOWN
        )
    for _, counter in axes:  # sample numbers, or times of unknown unit, show gaps as well
        steps = np.diff(counter)
        if (
            steps.size
            and (usual := np.median(steps)) > 0
            and np.all(steps % usual == 0)
            and steps.min() > 0
        ):
            timeline.check_gaps((counter[-1] - counter[0]) / usual - rows, rows)
            index = np.round((counter - counter[0]) / usual).astype(int)
            return timeline.announced(timeline.Timeline(rate, index)), 0.0
    return timeline.Timeline(rate, np.arange(rows)), 0.0


def _seconds_in_unit(column: Column, values: np.ndarray) -> float | None:
    if column.parse is cells.clock:
        return 1.0
    if column.name and not TIME.search(column.name) or "interval" in column.name.lower():
        return None
    word = column.unit or re.split(r"[\s_/.-]+", column.name)[-1]
    if seconds := units.seconds_in(word):
        return seconds
    # Steps of 4 may be milliseconds or anything else, but steps of 0.004 can only be seconds.
    return (
        1.0
        if np.nanmax(values) - np.nanmin(values) < 0.03 * values.size
        or 0 < np.nanmedian(np.diff(values)) < 0.03
        else None
    )
