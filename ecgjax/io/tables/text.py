"""A device's text export, with whichever delimiter and decimal mark a spreadsheet has given it."""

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

HEAD_LINES = 2000

Lines = Iterable[tuple[int, Row]]


def lines_of(path: Path) -> Iterator[str]:
    with encoding.opened(path) as file:
        yield from file


class Text:
    def __init__(self, path: Path) -> None:
        head = list(islice(lines_of(path), HEAD_LINES))
        self.path, self.delimiter = path, cells.delimiter_of(head)
        self.head = [trimmed(row) for row in cells.rows(head, self.delimiter)]
        body = self.head[len(self.head) // 2 :]
        self.decimal = cells.decimal_mark(cell for row in body for cell in row)

    def find(self, pattern: str, what: str) -> int:
        """The number of the first line that has such a cell."""
        for line, row in enumerate(self.head, 1):
            if any(re.fullmatch(pattern, cell, re.I) for cell in row):
                return line
        raise ValueError(f"it has no {what}")

    def lines(self, after: int = 0) -> Iterator[tuple[int, Row]]:
        """The rows that are not empty, without empty cells at their end."""
        rows = enumerate(cells.rows(lines_of(self.path), self.delimiter), 1)
        return ((line, trimmed(row)) for line, row in islice(rows, after, None) if any(row))

    def numbers(
        self, lines: Lines, width: int, ragged: bool = False
    ) -> Float[np.ndarray, "width n"]:
        """Column by column. If `ragged`, the last cells of a row may be missing samples."""
        values, points = array("d"), [thousands.Points() for _ in range(width)]
        for line, row in lines:
            try:
                if len(row) > width or (len(row) < width and not ragged):
                    raise ValueError
                values.extend([cells.number(cell, self.decimal) for cell in row])
            except ValueError:
                raise ValueError(f"line {line} is not {width} numbers: {str(row)[:200]}") from None
            values.extend([np.nan] * (width - len(row)))
            for own, cell in zip(points, row + [""] * width, strict=False):
                own.note(cell if self.decimal == "." else "")
        if not values:
            raise ValueError("it holds no samples")
        columns = np.frombuffer(values).reshape(-1, width).T
        columns[:] = thousands.corrected([*columns], points, None)
        return columns

    def numbers_and_texts(
        self, lines: Lines, names: Row
    ) -> tuple[dict[int, Float[np.ndarray, " n"]], dict[int, np.ndarray]]:
        """The columns of each kind by their index, where a user may have added some."""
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
    """A number of a preamble, with either decimal mark, and the word after it."""
    if not (found := re.search(r"(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)\s*([^\s\d/,;]*)", text)):
        raise ValueError(f"{text[:80]!r} holds no number")
    return float(found[1].replace(",", ".")), found[2]


def trimmed(row: Row) -> Row:
    while row and not row[-1]:
        row.pop()
    return row
