"""Reading CSV and TSV files, in the many forms that people and spreadsheets save."""

import re
import warnings
from functools import partial
from itertools import islice
from pathlib import Path

from ecgjax.io import rates
from ecgjax.io.axes import Series, find_sampling
from ecgjax.io.npy import MAX_CHANNELS
from ecgjax.io.recording import Channel, Recording
from ecgjax.io.tables import bids, body, cells
from ecgjax.io.tables.layout import Column, Layout, layout_of, parser_for
from ecgjax.io.tables.text import HEAD_LINES, lines_of, trimmed
from ecgjax.io.timeline import Timeline


def read(path: Path, fs: float | None) -> Recording:
    head = list(islice(lines_of(path), HEAD_LINES))
    if "Columns" in (sidecar := bids.sidecar_of(path)):
        return _read_bids(path, cells.first_rows(head, "\t"), sidecar, fs)
    delimiter = cells.delimiter_of(head)
    transposed = _transposed(first := cells.first_rows(head, delimiter))
    layout = layout_of((transposed or first)[:HEAD_LINES])
    rows = transposed or cells.verbatim_rows(lines_of(path), delimiter, len(layout.columns))
    columns = body.read(rows, layout, delimiter)

    numeric = {
        index: Series(column.name, column.unit, values, column.parse is cells.clock)
        for index, (column, values, _) in enumerate(columns)
        if values is not None
    }
    stated = layout.fs or bids.rate_of(sidecar)
    chosen, times, first_time = find_sampling([*numeric.values()], stated, fs)
    signals = [[*numeric][at] for at in chosen]
    others = [content for index, content in enumerate(columns) if index not in signals]
    extras = body.extras([columns[index] for index in signals], others, times)
    series = (numeric[index] for index in signals)
    return Recording(
        tuple(Channel(x.name, times.place(x.values), times.fs, x.unit) for x in series),
        tuple(layout.preamble),
        extras=extras | {"first_time": first_time, "preamble": layout.preamble},
    )


def _read_bids(
    path: Path, head: list[cells.Row], sidecar: bids.Sidecar, fs: float | None
) -> Recording:
    """Read a BIDS file. Every numeric column becomes a channel, so the output keeps them all."""
    names, number = bids.columns_of(sidecar), partial(cells.number, decimal=".")
    if (rate := bids.rate_of(sidecar)) is None and (rate := fs) is None:
        raise ValueError(rates.UNKNOWN)
    if (width := max(map(len, map(trimmed, head)), default=0)) != len(names):
        raise ValueError(f"its sidecar names {len(names)} columns, and it has {width}")
    # BIDS forbids a header, but some converters write one.
    start = int([cell.lower() for cell in head[0]] == [name.lower() for name, _ in names])
    parsers = (parser_for([row[i] for row in head if row[i:]], number) for i in range(width))
    described = [
        Column(*name, number if parse is number else None)
        for name, parse in zip(names, parsers, strict=True)
    ]
    rows = cells.verbatim_rows(lines_of(path), "\t", width)
    columns = body.read(rows, Layout(start, described, rate, [], "."), None)
    channels = tuple(
        Channel(column.name, values, rate, column.unit)
        for column, values, _ in columns
        if values is not None
    )
    if not channels:
        raise ValueError("it holds no column of numbers")
    signals, others = (
        [x for x in columns if (x.values is None) is is_text] for is_text in (False, True)
    )
    extras = body.extras(signals, others, Timeline(rate, range(len(channels[0].samples))))
    extras |= {"sidecar": sidecar, "not_ecg": bids.pulse_columns(sidecar)}
    return Recording(channels, extras=extras)


def _transposed(rows: list[cells.Row]) -> list[cells.Row] | None:
    """Transpose a table that has each channel's samples along one line.

    The long lines become columns, below the other lines. Return None for an ordinary table.
    """
    long = [trimmed(row) for row in rows if sum(map(bool, row)) > MAX_CHANNELS]
    if not long or len(long) >= min(len(long[0]), HEAD_LINES // 2):
        return None
    if len(long) > MAX_CHANNELS or len(set(map(len, long))) > 1:
        raise ValueError(
            f"time may run along its {len(long)} long lines or down them; "
            "save a column for each channel, or many records as one .npy for --axes"
        )
    others = [row for row in rows if any(row) and sum(map(bool, row)) <= MAX_CHANNELS]
    if sum(bool(re.match(r"[-+]?\d", row[-1])) for row in others) > MAX_CHANNELS:
        return None  # an ordinary table, below a long line of something else
    if len(long) > 1:
        warnings.warn(f"took each of its {len(long)} long lines for a channel", stacklevel=3)
    for row in long:  # strip the brackets of a printed list
        row[0], row[-1] = row[0].lstrip("[({ "), row[-1].rstrip("])}; ")
        if re.fullmatch(r"#[A-Z/0]+[!?]|.*[^-+−\d.,\s].*\d[.,]\d+", row[0]):
            raise ValueError(f"a line begins with {row[0]!r}, which is no sample and no name")
    if len(long) == 1:
        long[0][0] = long[0][0] or "NaN"
    # The other lines become comments, so that none of them is read as a sample.
    return [[f"# {' '.join(row)}"] for row in others] + [[*row] for row in zip(*long, strict=True)]
