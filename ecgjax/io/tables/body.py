"""Reading the rows below a table's header into columns of numbers and of text."""

import re
import warnings
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ecgjax.io import leads
from ecgjax.io.axes import INDEX, TIME
from ecgjax.io.tables import cells, thousands
from ecgjax.io.tables.cells import Row
from ecgjax.io.tables.layout import Column, Layout, can_parse, has_columns
from ecgjax.io.timeline import Timeline

Texts = np.ndarray  # an array of strings


class Content(NamedTuple):
    """The data of one column."""

    column: Column
    values: Float[np.ndarray, " rows"] | None  # None for a text column
    # The original cells. They are None for an ECG lead or a time or index column, whose cells are
    # never copied to the output.
    texts: Texts | None


def read(rows: Iterable[Row], layout: Layout, delimiter: str | None) -> list[Content]:
    """Return the content of each column.

    `rows` are all the rows of the file, verbatim. `delimiter` is passed to `thousands.corrected`.
    """
    columns = layout.columns
    numbers = {i: array("d") for i, column in enumerate(columns) if column.parse}
    texts = {i: list[str]() for i, column in enumerate(columns) if _may_pass_through(column)}
    points = {i: thousands.Points(*columns[i][:2]) for i in numbers if layout.decimal == "."}
    for verbatim, row, values in _data_rows(rows, layout):
        for store, value in zip(numbers.values(), values, strict=True):
            store.append(value)
        for index, kept in texts.items():
            kept.append(verbatim[index])
        for index, counter in points.items():
            counter.note(row[index])
    found: dict[int, Any] = {index: np.frombuffer(store) for index, store in numbers.items()}
    plain = {i: counter for i, counter in points.items() if columns[i].parse is not cells.clock}
    fixed = thousands.corrected([found[i] for i in plain], [*plain.values()], delimiter)
    found |= zip(plain, fixed, strict=True)
    strings = {i: np.array([*map(cells.unquoted, texts.pop(i))], "T") for i in [*texts]}
    for index, column in enumerate(columns):
        if column.is_blank:
            # The column was empty in the first rows. If parsing fails, it holds text.
            with suppress(ValueError):
                parsed = (cells.number(cells.tidied(x), layout.decimal) for x in strings[index])
                found[index] = np.fromiter(parsed, float)
    return [Content(column, found.get(i), strings.get(i)) for i, column in enumerate(columns)]


def extras(
    signals: Sequence[Content], others: Sequence[Content], times: Timeline
) -> dict[str, Any]:
    """Return the `Recording.extras` with which the writer reproduces unfiltered cells unchanged."""
    kept = {i: placed(x.texts, times) for i, x in enumerate(signals) if x.texts is not None}
    text = [
        (x.column.name, placed(x.texts, times))
        for x in others
        if x.texts is not None and any(x.texts)
    ]
    return {"cells": kept, "text_columns": text}


def placed(texts: Texts, times: Timeline) -> Texts:
    """Return the cells on the timeline's grid, with an empty cell for each sample in a gap."""
    result = np.full(times.places[-1] + 1, "", "T")
    result[np.asarray(times.places)] = texts
    return result


def _may_pass_through(column: Column) -> bool:
    return not column.parse or not (_is_axis(column) or leads.is_ecg_name(column.name))


def _is_axis(column: Column) -> bool:
    """Return whether the header suggests times or sample numbers. An unnamed column counts too."""
    return column.parse is cells.clock or bool(TIME.search(column.name) or INDEX.match(column.name))


def _data_rows(rows: Iterable[Row], layout: Layout) -> Iterator[tuple[Row, Row, list[float]]]:
    """Yield, for each data row, its verbatim cells, its tidied cells and its numeric values."""
    width, parsers = len(layout.columns), [column.parse for column in layout.columns]
    count, empty, commented, error = 0, [], 0, None
    for line, verbatim in islice(enumerate(rows, 1), layout.start, None):
        row = [*map(cells.tidied, verbatim)]
        # pandas writes a missing value in a single column as "", which is not a blank line.
        if not any(row) and not (row and width == 1):
            empty += [count] if len(row) > 1 or width == 1 else []
            continue
        if cells.is_comment(row):
            if not has_columns(row, parsers):
                continue
            if parsers[0] and _is_axis(layout.columns[0]) and _is_commented_out(row[0], parsers[0]):
                commented += 1
                continue
        try:
            if any(row[width:]):
                raise ValueError
            padding = [""] * (width - len(row))
            row += padding
            values = [parse(cell) for parse, cell in zip(parsers, row, strict=False) if parse]
        except ValueError:
            error = error or f"line {line} is not {width} values like those above: {row}"
            if any(re.match(r"[-+]?\d", cell) for cell in row):
                raise ValueError(error) from None
            continue  # this row is a footer, unless more data follow
        if error:
            raise ValueError(error)
        count += 1
        yield verbatim + padding, row, values
    inside = sum(0 < position < count for position in empty)
    is_double_spaced = width == 1 and inside == count - 1
    if inside and not is_double_spaced and not any(TIME.search(x.name) for x in layout.columns):
        warnings.warn(f"skipped {inside} empty rows; write NaN for missing samples", stacklevel=2)
    if commented:
        warnings.warn(f"skipped {commented} rows of numbers that start with #", stacklevel=2)


def _is_commented_out(cell: str, parse: cells.Parser) -> bool:
    """Return whether the cell is a number after a comment sign. A spreadsheet's #### is not."""
    return bool(rest := cell.lstrip("# ")) and can_parse(parse, rest)
