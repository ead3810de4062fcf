"""Inferring from a table's first rows where its data begin and what its columns hold.

The preamble is the lines above the header, such as a title or "Sample rate: 500".
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

from ecgjax.io import leads
from ecgjax.io.axes import TIME
from ecgjax.io.tables import cells
from ecgjax.io.tables.cells import Parser, Row

# A cell in a row of units.
UNIT = re.compile(
    r"[(\[]?([mµμun]?v|[mµμun]?s|sec(onds?)?|min|[hms:.]{5,}.*|mmhg|nu|adu|a\.?u\.?|%|ohms?|bpm|g"
    r"|(milli|micro)(volts?|seconds?)|volts?|counts?|samples?|-|#|no_units|[\d.]+ sec)[)\]]?",
    re.I,
)
# A line of the preamble that states the sampling rate.
RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs\b|abtast\w*)[^\d]{0,12}(\d+(?:[.,]\d+)?) ?(k?hz)?"
    r"|^\D*(\d+(?:[.,]\d+)?) ?hertz\W*$",
    re.I,
)


class Column(NamedTuple):
    name: str
    unit: str
    parse: Parser | None  # None for a text column
    is_blank: bool = False  # empty in the first rows, so it may hold either numbers or text


class Layout(NamedTuple):
    start: int  # the index of the first data row
    columns: list[Column]
    fs: float | None  # the sampling rate in Hz, if the preamble states it
    preamble: list[str]
    decimal: str  # the decimal mark


def layout_of(rows: Sequence[Row]) -> Layout:
    """Infer a table's layout from its first rows.

    The second half of those rows decides how each column is parsed. The data start at the first row
    that parses in that way, and the rows above it are the preamble, the names and the units.
    """
    filled = _without_comments([row for row in rows if any(row)])
    body = filled[len(filled) // 2 :]
    decimal = cells.decimal_mark(chain(*body), chain(*filled))
    parse = partial(cells.number, decimal=decimal)
    width = sorted(map(len, body))[len(body) * 3 // 4] if body else 0
    filled_cells = [[row[i] for row in body if len(row) > i and row[i]] for i in range(width)]
    cell_units = [_unit_in_cells(column) for column in filled_cells]
    parsers = [
        parser_for(column, partial(_parse_with_unit, unit, parse) if unit else parse)
        for column, unit in zip(filled_cells, cell_units, strict=True)
    ]
    if not any(parsers):
        raise ValueError("it holds no column of numbers")

    def is_data(row: Row) -> bool:
        pairs = [(cell, parser) for cell, parser in zip(row, parsers, strict=False) if parser]
        is_numbered = [cell for cell in row if cell] == [str(i) for i in range(sum(map(bool, row)))]
        return (
            len(row) > max(i for i, parser in enumerate(parsers) if parser) / 2
            and any(cell.strip("-") for cell, _ in pairs)
            and all(can_parse(parser, cell) for cell, parser in pairs)
            and not (is_numbered and len(row) > 1 and row is filled[0])  # pandas' default header
        )

    data_rows = (i for i, row in enumerate(rows) if is_data(row) and not _is_comment_key(rows, i))
    start = next(data_rows, None)
    if start is None:
        raise ValueError("it holds no row of numbers")
    # A damaged first data row must not be mistaken for the header. So a row that looks partly
    # numeric is counted as data, and reading it then reports the damage.
    if start and len(last := rows[start - 1]) == width > 1 and not _is_metadata(last):
        under_heading = any(any(row) for row in rows[: start - 1])
        start -= any(
            re.fullmatch(r"[-+(]?\d*[.,]\d+\)?", cell)
            or (under_heading and parser and re.search(r"\d", cell) and can_parse(parser, cell))
            for cell, parser in zip(last, parsers, strict=True)
        )
    elif start > 1 and len(last := rows[start - 1]) == width == 1 and not _is_metadata(last):
        under_name = leads.is_ecg_name("".join(rows[start - 2])) and not leads.is_known(last[0])
        number = r"\d*[.,]\d+|\b\d\d+" if under_name else r"\d*[.,]\d+"
        start -= bool(re.fullmatch(rf"#[A-Z/0]+[!?]|\D{{0,8}}({number})\D{{0,3}}", last[0]))
    above = [[row[0].lstrip("# "), *row[1:]] for row in rows[:start] if any(row)]
    if width == 1:
        above = [row if len(row) > 1 else _key_and_value(row[0]) for row in above]
    names, units = _pop_headings(above, parsers)
    preamble = [" ".join(" ".join(row).split()) for row in above]
    stated = {row[0].lower().rstrip(":"): row[1] for row in above if len(row) > 1}
    if width == 1:
        names, units = [names[0] or stated.get("lead", "")], [units[0] or stated.get("unit", "")]
    units = [in_cell or unit for in_cell, unit in zip(cell_units, units, strict=True)]
    columns = [_column(*parts) for parts in zip(names, units, parsers, strict=True)]
    for i, column in enumerate(columns):
        if column.name and not any(row[i] for row in rows[start:] if len(row) > i):
            is_lead = leads.is_ecg_name(column.name)  # a lead that was never connected
            columns[i] = column._replace(parse=parse if is_lead else None, is_blank=not is_lead)
    return Layout(start, columns, _stated_rate(preamble), preamble, decimal)


def has_columns(row: Row, parsers: Sequence[Parser | None]) -> bool:
    """Return whether a row that starts with # continues with the table's numeric columns."""
    pairs = [(cell, parse) for cell, parse in zip(row[1:], parsers[1:], strict=False) if parse]
    return (
        not (parsers[0] and row[0] == "#")
        and not any(row[len(parsers) :])
        and len(pairs) == sum(map(bool, parsers[1:]))
        and any(cell for cell, _ in pairs)
        and all(can_parse(parse, cell) for cell, parse in pairs)
    )


def _without_comments(rows: list[Row]) -> list[Row]:
    """Remove the rows that are comments.

    If most rows in the second half start with # and also hold a number, then # is part of a label,
    and such rows are kept.
    """

    def has_number(row: Row) -> bool:
        return any(re.match(r"[-+−]?[.,]?\d", cell) for cell in row[1:])

    later = rows[len(rows) // 2 :]
    are_data = sum(cells.is_comment(row) and has_number(row) for row in later) > len(later) / 2
    return [row for row in rows if not cells.is_comment(row) or (are_data and has_number(row))]


def _is_comment_key(rows: Sequence[Row], index: int) -> bool:
    """Return whether a row such as "# age,45" is in the preamble, although it parses as data."""
    if not cells.is_comment(row := rows[index]):
        return False
    above, below = rows[index - 1] if index else [], rows[index + 1 : index + 2]
    if below and below[0][:1] == row[:1]:  # a label repeats over many rows
        return False
    is_headed = len(above) == len(row) and not cells.is_comment(above)
    return _is_metadata(row) or not (is_headed or re.match(r"#\d", row[0]))


def _is_metadata(row: Row) -> bool:
    """Return whether the row is a preamble line, such as "Fs 360" or "Species: dog"."""
    line = " ".join(" ".join(row).split())
    is_key = re.fullmatch(r"[^:]+: [^:]+", line) and row[0].endswith(":")
    return bool(RATE.search(line) or (is_key and not TIME.search(row[0])))


def _key_and_value(line: str) -> Row:
    """Split a preamble line of a single-column table into its key and its value.

    They are aligned with spaces, or separated by a comma. A smartwatch's export uses that comma
    even when its samples have decimal commas.
    """
    if found := re.fullmatch(r"([^,]+?) ?(?:[:=] {2,}| {3,}[:=]? *)([^(\[ ].*)", line):
        return [f"{found[1]}:", found[2]]
    return next(cells.rows([line], ","))


def _unit_in_cells(column: list[str]) -> str:
    """Return the unit that most of the cells end in, as in "0.25 mV", or an empty string."""
    found = [m[1] for cell in column if (m := re.fullmatch(r"[-+−]?[\d.,]+\s?([a-zA-Zµμ]+)", cell))]
    return found[0] if len(found) > len(column) / 2 and UNIT.fullmatch(found[0]) else ""


def _parse_with_unit(unit: str, number: Parser, cell: str) -> float:
    return number(cell.removesuffix(unit).strip())


def can_parse(parser: Parser, cell: str) -> bool:
    with suppress(ValueError):
        parser(cell)
        return True
    return False


def parser_for(column: list[str], number: Parser) -> Parser | None:
    """Return the parser that reads most cells, `number` or `cells.clock`, or None for text."""
    filled = [cell for cell in column if cell]
    for parser in (number, cells.clock):
        if sum(can_parse(parser, cell) for cell in filled) > len(filled) / 2:
            return parser
    # Refuse accounting-style negatives such as "(0.5)" or "0.5-", since the lead would otherwise be
    # read as a text column. Labels such as "(1)" and "(2)" are text.
    negative = [cell for cell in filled if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell)]
    plain = sum(can_parse(number, cell) for cell in filled)
    if len(negative) + plain > len(filled) / 2 and (plain or re.search("[.,]", negative[0])):
        raise ValueError(f"{negative[0]!r} may be a negative number; save it with a minus in front")
    return None


def _pop_headings(above: list[Row], parsers: Sequence[object]) -> tuple[Row, Row]:
    """Pop the rows of names and of units from the end of `above`, and return both.

    A row that is absent is returned as empty strings.
    """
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
    if above and fits(above[-1]) and not _is_metadata(above[-1]):
        names = take()
    return [""] * width if all(name.isdecimal() or not name for name in names) else names, units


def _column(name: str, unit: str, parse: Parser | None) -> Column:
    """Build a column. If it has no unit, take one from a name such as "II (mV)"."""
    name = " ".join(name.split())
    if not unit and (found := re.fullmatch(r"(.*?) ?[(\[]([^()\[\]]+)[)\]]", name)):
        name, unit = found.groups()
    return Column(name, unit, parse)


def _stated_rate(preamble: list[str]) -> float | None:
    for found in filter(None, map(RATE.search, preamble)):
        kilo = 1000 if (found[2] or "").lower() == "khz" else 1
        rate = kilo * float((number := found[1] or found[3]).replace(",", "."))
        # A rate below 10 that is written like "1.000" has a thousands separator.
        return round(1000 * rate) if rate < 10 and cells.GROUPED.fullmatch(number) else rate
    return None
