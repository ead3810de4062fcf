"""Reading a device's text export, with any delimiter and decimal mark.

A spreadsheet may have changed both when it saved the file again.
"""

import re
from array import array
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ecgjax.io import encoding, leads
from ecgjax.io.tables import cells, thousands
from ecgjax.io.tables.cells import Row
from ecgjax.io.tables.layout import parser_for

HEAD_LINES = 2000  # lines at the start of a file from which its layout is inferred

Lines = Iterable[tuple[int, Row]]  # rows with their line numbers, counted from 1


def lines_of(path: Path) -> Iterator[str]:
    with encoding.opened(path) as file:
        yield from file


class Text:
    """A delimited text file. `head` holds its first rows."""

    def __init__(self, path: Path) -> None:
        head = list(islice(lines_of(path), HEAD_LINES))
        self.path, self.delimiter = path, cells.delimiter_of(head)
        self.head = [trimmed(row) for row in cells.rows(head, self.delimiter)]
        body = self.head[len(self.head) // 2 :]
        self.decimal = cells.decimal_mark(cell for row in body for cell in row)

    def find(self, pattern: str, what: str) -> int:
        """Return the number, from 1, of the first line with a cell that matches `pattern`.

        `what` names that cell in the error that is raised if there is none.
        """
        for line, row in enumerate(self.head, 1):
            if any(re.fullmatch(pattern, cell, re.I) for cell in row):
                return line
        raise ValueError(f"it has no {what}")

    def lines(self, after: int = 0) -> Iterator[tuple[int, Row]]:
        """Yield the non-empty rows after line `after`, without their trailing empty cells."""
        rows = enumerate(cells.rows(lines_of(self.path), self.delimiter), 1)
        return ((line, trimmed(row)) for line, row in islice(rows, after, None) if any(row))

    def numbers(
        self, lines: Lines, width: int, ragged: bool = False
    ) -> Float[np.ndarray, "width n"]:
        """Parse the rows into columns. If `ragged`, a short row is padded with NaN."""
        values, points = array("d"), [thousands.Points() for _ in range(width)]
        for line, row in lines:
            try:
                if len(row) > width or (len(row) < width and not ragged):
                    raise ValueError
                values.extend([cells.number(cell, self.decimal) for cell in row])
            except ValueError:
                raise ValueError(f"line {line} is not {width} numbers: {str(row)[:200]}") from None
            values.extend([np.nan] * (width - len(row)))
            for counter, cell in zip(points, row + [""] * width, strict=False):
                counter.note(cell if self.decimal == "." else "")
        if not values:
            raise ValueError("it holds no samples")
        columns = np.frombuffer(values).reshape(-1, width).T
        columns[:] = thousands.corrected([*columns], points, None)
        return columns

    def numbers_and_texts(
        self, lines: Lines, names: Row
    ) -> tuple[dict[int, Float[np.ndarray, " n"]], dict[int, np.ndarray]]:
        """Return the numeric columns and the text columns, each by column index.

        This is for exports to which a user may have added columns, such as notes.
        """
        first = list(islice(lines := iter(lines), HEAD_LINES))
        number = partial(cells.number, decimal=self.decimal)
        texts: dict[int, list[str]] = {
            index: []
            for index, name in enumerate(names)
            if not leads.is_ecg_name(name)
            and parser_for([row[index] for _, row in first if row[index:]], number) is not number
        }

        def without_texts() -> Lines:
            for line, row in chain(first, lines):
                for index, column in texts.items():
                    column.append("".join(row[index : index + 1]))
                yield line, trimmed([cell for i, cell in enumerate(row) if i not in texts])

        numeric = [index for index in range(len(names)) if index not in texts]
        columns = dict(zip(numeric, self.numbers(without_texts(), len(numeric)), strict=True))
        return columns, {index: np.array(column, "T") for index, column in texts.items()}


def quantity(text: str) -> tuple[float, str]:
    """Return the first number in `text`, with either decimal mark, and the word after it."""
    if not (found := re.search(r"(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)\s*([^\s\d/,;]*)", text)):
        raise ValueError(f"{text[:80]!r} holds no number")
    return float(found[1].replace(",", ".")), found[2]


def trimmed(row: Row) -> Row:
    """Remove the row's trailing empty cells in place, and return the row."""
    while row and not row[-1]:
        row.pop()
    return row
