"""Working out, from its first rows, where a table's data begin and what its columns hold."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ecgjax.io import cells
from ecgjax.io.cells import Row

UNIT = re.compile(
    r"[(\[]?([mµμun]?v|[mµμun]?s|sec(onds?)?|min|[hms:.]{5,}.*|mmhg|nu|adu|a\.?u\.?|%|ohms?|bpm|g"
    r"|(milli|micro)(volts?|seconds?)|volts?|counts?|samples?|-|#|no_units|[\d.]+ sec)[)\]]?",
    re.I,
)
RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs\b|abtast\w*)[^\d]{0,12}(\d+(?:[.,]\d+)?) ?(k?hz)?"
    r"|^\D*(\d+(?:[.,]\d+)?) ?hertz\W*$",
    re.I,
)


class Column(NamedTuple):
    name: str
    unit: str
    parse: Callable[[str], float] | None  # None for text


class Layout(NamedTuple):
    start: int  # the first row of data
    columns: list[Column]
    fs: float | None  # if the preamble states it
    preamble: list[str]


def layout_of(rows: Sequence[Row]) -> Layout:
    filled = [row for row in rows if any(row) and not cells.is_comment(row)]
    body = filled[len(filled) // 2 :]
    parse = partial(cells.number, decimal=cells.decimal_mark(cell for row in body for cell in row))
    width = sorted(map(len, body))[len(body) * 3 // 4] if body else 0
    given = [[row[i] for row in body if len(row) > i and row[i]] for i in range(width)]
    own_units = [_unit_in_cells(column) for column in given]
    parsers = [
        _parser(column, partial(_without, unit, parse) if unit else parse)
        for column, unit in zip(given, own_units, strict=True)
    ]
    if not any(parsers):
        raise ValueError("it holds no column of numbers")

    def is_data(row: Row) -> bool:
        pairs = [(cell, parser) for cell, parser in zip(row, parsers, strict=False) if parser]
        counting = [cell for cell in row if cell] == [str(i) for i in range(sum(map(bool, row)))]
        return (
            len(row) > max(i for i, parser in enumerate(parsers) if parser) / 2
            and any(cell.strip("-") for cell, _ in pairs)
            and all(_reads(parser, cell) for cell, parser in pairs)
            and not (counting and len(row) > 1 and row is filled[0])  # pandas' default header
        )

    start = next((i for i, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise ValueError("it holds no row of numbers")
    # A damaged first row of data must not pass for a heading.
    if start and len(last := rows[start - 1]) == width > 1 and not RATE.search(" ".join(last)):
        under_heading = any(any(row) for row in rows[: start - 1])
        start -= any(
            re.fullmatch(r"[-+(]?\d*[.,]\d+\)?", cell)
            or (under_heading and parser and re.search(r"\d", cell) and _reads(parser, cell))
            for cell, parser in zip(last, parsers, strict=True)
        )
    elif (
        start > 1 and width == 1 and len(last := rows[start - 1]) == 1 and not RATE.search(last[0])
    ):
        start -= bool(re.fullmatch(r"#[A-Z/0]+[!?]|\D{0,8}\d*[.,]\d+\D{0,3}", last[0]))
    above = [[row[0].lstrip("# "), *row[1:]] for row in rows[:start] if any(row)]
    if width == 1:  # a smartwatch parts keys from values by commas, even beside decimal commas
        above = [row if len(row) > 1 else next(cells.rows(row, ",")) for row in above]
    names, units = _take_headings(above, parsers)
    preamble = [" ".join(filter(None, row)) for row in above]
    stated = {row[0].lower().rstrip(":"): row[1] for row in above if len(row) > 1}
    if width == 1:
        names, units = [names[0] or stated.get("lead", "")], [units[0] or stated.get("unit", "")]
    for i, name in enumerate(names):  # a lead that was never connected is still a lead
        if name and not any(row[i] for row in rows[start:] if len(row) > i):
            parsers[i] = parse
    units = [own or unit for own, unit in zip(own_units, units, strict=True)]
    columns = [_column(*parts) for parts in zip(names, units, parsers, strict=True)]
    return Layout(start, columns, _stated_rate(preamble), preamble)


def _unit_in_cells(column: list[str]) -> str:
    """The unit that most of the cells end in, as in "0.25 mV"."""
    found = [m[1] for cell in column if (m := re.fullmatch(r"[-+−]?[\d.,]+\s?([a-zA-Zµμ]+)", cell))]
    return found[0] if len(found) > len(column) / 2 and UNIT.fullmatch(found[0]) else ""


def _without(unit: str, number: Callable[[str], float], cell: str) -> float:
    return number(cell.removesuffix(unit).strip())


def _reads(parser: Callable[[str], float], cell: str) -> bool:
    with suppress(ValueError):
        parser(cell)
        return True
    return False


def _parser(column: list[str], number: Callable[[str], float]) -> Callable[[str], float] | None:
    given = [cell for cell in column if cell]
    for parser in (number, cells.clock):
        if sum(_reads(parser, cell) for cell in given) > len(given) / 2:
            return parser
    # Or the lead would pass for a column of text. Labels such as "(1)", "(2)" are text.
    negative = [cell for cell in given if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell)]
    plain = sum(_reads(number, cell) for cell in given)
    if len(negative) + plain > len(given) / 2 and (plain or re.search("[.,]", negative[0])):
        raise ValueError(f"{negative[0]!r} may be a negative number; save it with a minus in front")
    return None


def _take_headings(above: list[Row], parsers: Sequence[object]) -> tuple[Row, Row]:
    """Remove the rows of names and of units from the end of `above`, if they are there."""
    width = len(parsers)

    def fits(row: Row) -> bool:
        return not any(row[width:]) and sum(map(bool, row)) >= min(2, sum(map(bool, parsers)) - 1)

    def take() -> Row:
        return (above.pop() + [""] * width)[:width]

    units = names = [""] * width
    known = (
        [bool(UNIT.fullmatch(cell)) for cell in above[-1] if cell] if len(above) > 1 else [False]
    )
    is_units = sum(known) > len(known) / 2 or (sum(known) >= 2 and all(above[-2][:width]))
    if is_units and fits(above[-2]):
        units = [unit.strip("()[]-") for unit in take()]
    if above and fits(above[-1]) and not RATE.search(" ".join(above[-1])):
        names = take()
    return [""] * width if all(name.isdecimal() or not name for name in names) else names, units


def _column(name: str, unit: str, parse: Callable[[str], float] | None) -> Column:
    name = " ".join(name.split())
    if not unit and (found := re.fullmatch(r"(.*?) ?[(\[]([^()\[\]]+)[)\]]", name)):
        name, unit = found.groups()
    return Column(name, unit, parse)


def _stated_rate(preamble: list[str]) -> float | None:
    for found in filter(None, map(RATE.search, preamble)):
        kilo = 1000 if (found[2] or "").lower() == "khz" else 1
        return kilo * float((found[1] or found[3]).replace(",", "."))
    return None
