"""Writing CSV and TSV."""

import codecs
import csv
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
from isal import igzip

from ecgjax.io import gzipped
from ecgjax.io.recording import BLOCK, Recording, check_one_rate, spans
from ecgjax.io.tables import bids, cells

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def write(recording: Recording, path: Path) -> None:
    """Write a table with a header and a time column, or for a BIDS name with a sidecar instead."""
    channels, extras = recording.channels, recording.extras
    check_one_rate(channels, "a table")
    text = extras.get("text_columns", [])
    names = [(c.name, c.unit) for c in channels] + [(name, "") for name, _ in text]
    fs, is_bids = channels[0].fs, bids.is_physio(path)
    delimiter = "," if gzipped.plain_name(path).suffix.lower() == ".csv" else "\t"
    with _opened(path, allow_bom=not is_bids) as file:
        if is_bids:
            bids.write_sidecar(path, extras.get("sidecar", {}), names, fs)
        else:
            header = (f"{name} ({unit})".strip() if unit else name for name, unit in names)
            table = csv.writer(file, delimiter=delimiter, lineterminator="\n")
            table.writerow(["time (s)", *map(as_text, header)])
        for span in spans(len(channels[0].samples)):
            time = np.arange(span.start, span.stop) / fs + extras.get("first_time", 0)
            columns: list[Any] = [] if is_bids else [time.round(7)]
            columns += [_cells(recording, index, span) for index in range(len(channels))]
            columns += [[as_text(cell) or None for cell in values[span]] for _, values in text]
            pd.DataFrame(dict(enumerate(columns))).to_csv(
                file,
                sep=delimiter,
                na_rep=bids.MISSING if is_bids else "",
                header=False,
                index=False,
                lineterminator="\n",
            )


def write_rows(rows: Iterable[Iterable[object]], path: Path) -> None:
    """Write rows to a CSV file. The caller must have passed their strings through `as_text`."""
    with _opened(path) as file:
        csv.writer(file).writerows(rows)


@contextmanager
def _opened(path: Path, allow_bom: bool = True) -> Iterator[TextIO]:
    """Open a file for writing UTF-8, gzipped if its name ends in ".gz".

    With `allow_bom`, an uncompressed file gets a byte-order mark if it turns out to hold non-ASCII
    characters. Without the mark, a spreadsheet would decode "µV" or a name with its local code
    page.
    """
    is_plain = gzipped.plain_name(path) == path
    opener: Any = open if is_plain else igzip.open
    with opener(path, "wt", encoding="utf-8", errors="replace", newline="") as file:
        yield file
    if is_plain and allow_bom:
        _add_bom_unless_ascii(path)


def _add_bom_unless_ascii(path: Path) -> None:
    with path.open("rb+") as file:
        if all(map(bytes.isascii, iter(lambda: file.read(BLOCK), b""))):
            return
        # Shift the content in place, from the end, so that the disk need not hold the table twice.
        for start in reversed(range(0, size := path.stat().st_size, BLOCK)):
            file.seek(start)
            block = file.read(min(BLOCK, size - start))
            file.seek(start + len(codecs.BOM_UTF8))
            file.write(block)
        file.seek(0)
        file.write(codecs.BOM_UTF8)


def as_text(cell: str) -> str:
    """Escape a cell for spreadsheets, which would read a name such as -aVR as a formula."""
    cell = re.sub(r"[\r\n]+", " ", cell)  # text after a line break would start a new cell
    return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) else cell


def _cells(recording: Recording, index: int, span: slice) -> np.ndarray | list[str | None]:
    """Return a channel's cells in this span. An unchanged sample keeps its original text."""
    samples, extras = recording.channels[index].samples, recording.extras
    values, texts = samples[span], extras.get("cells", {}).get(index, ())
    if len(texts) != len(samples) or index in extras.get("filtered", ()):
        return _shortest(values)
    return [*map(_cell, values.tolist(), texts[span])]


def _cell(value: float, text: str) -> str | None:
    """Return the original `text` if it still stands for `value`, or else format the value."""
    if math.isnan(value):
        return text if text and text.lower() in cells.MISSING else None
    if text.count(".") > 1 and re.sub(r"\D", "", text) == f"{value:.0f}":  # perhaps an identifier
        return text
    text = text.replace(",", ".")
    return (
        text if NUMBER.fullmatch(text) and float(text) == value else repr(value).removesuffix(".0")
    )


def _shortest(values: np.ndarray) -> np.ndarray:
    """Cast to integers or to float32 where that is exact, so that fewer digits are printed."""
    if np.all(np.abs(values) < 2**53) and np.array_equal(values, values.round()):
        return values.astype(np.int64)
    single = values.astype(np.float32)
    return single if np.array_equal(single, values, equal_nan=True) else values
