"""Splitting the lines of a table into cells, and parsing a cell as a number or a clock time."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

# Lower-case spellings of a missing value.
MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}
# A clock time, with an optional date, AM or PM, and time zone.
CLOCK = re.compile(
    r"\[?(?P<date>[\w ,./-]{6,24}?[ T])??(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>\d\d?(?:[.,]\d+)?)"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<more>\d\d)?)?"
    r"(?: \d\d/\d\d/\d{4})?\]?",
    re.I,
)
# An integer with thousands separators, such as 1,008 or 1.234.567.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
DAY = 86_400  # seconds
# A `str.translate` table from the full-width characters of East Asian keyboards to ASCII.
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}

Row = list[str]
Parser = Callable[[str], float]


def rows(lines: Iterable[str], delimiter: str, width: float = math.inf) -> Iterator[Row]:
    return ([*map(tidied, row)] for row in verbatim_rows(lines, delimiter, width))


def first_rows(lines: Sequence[str], delimiter: str) -> list[Row]:
    """Split the first lines of a table whose number of columns is not yet known."""
    usual = sorted(line.count(delimiter) for line in lines)[len(lines) // 2] if lines else 0
    return [*rows(lines, delimiter, usual + 1 if usual else math.inf)]


def verbatim_rows(lines: Iterable[str], delimiter: str, width: float) -> Iterator[Row]:
    """Split lines into cells, without tidying the cells.

    Full-width characters such as "，" are converted to ASCII only in a line that would otherwise
    have fewer than `width` cells.
    """

    def prepared(line: str) -> str:
        if not line.isascii() and line.count(delimiter) < width - 1:
            line = line.translate(FULL_WIDTH)
        return line.strip() if delimiter == " " or not line.strip(" \r\n") else line

    return csv.reader(map(prepared, lines), delimiter=delimiter, skipinitialspace=True)


def tidied(cell: str) -> str:
    """Convert full-width characters, and strip the spaces and single quotes at the cell's ends."""
    return (cell if cell.isascii() else cell.translate(FULL_WIDTH)).strip().strip("'").strip()


def unquoted(cell: str) -> str:
    """Strip the spaces around a text cell, and a pair of single quotes that encloses it."""
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def is_comment(row: Row) -> bool:
    """Return whether the row starts with #, other than in a spreadsheet error such as #DIV/0!."""
    return row[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", row[0])


def delimiter_of(lines: Sequence[str]) -> str:
    """Detect the delimiter from the second half of these lines, which lies past any title."""
    filled = [line.strip("\r\n") for line in lines if line.strip()]
    body = [re.sub(r'"[^"]*"', "0", line) for line in filled[len(filled) // 2 :]]

    def in_most_lines(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line.strip(" "))) for line in body) > len(body) / 2

    for delimiter in "\t;|":
        if in_most_lines(re.escape(delimiter)):
            return delimiter
    if in_most_lines(r"^[-+\d.,eE]*\d( +[-+]?[\d.][-+\d.,eE]*)+$|\d( +[-+]?\d[-+\d.eE]*){64}"):
        return " "
    pairs = [re.fullmatch(r" *([-+−]?\d+)(?:,(\d+)(?:[eE][-+]?\d+)?)? *", line) for line in body]
    split = [pair for pair in pairs if pair and pair[2]]
    if not split or sum(map(bool, pairs)) < 0.9 * len(body):
        return ","
    # "12,5" may be one number with a decimal comma, or two integers. No integer is written as "05"
    # or "-0", so those prove a decimal comma, and ";" keeps such a line in one cell.
    if any(re.match(r"0\d", pair[2]) or pair[1] in ("-0", "−0") for pair in split):
        return ";"
    halves = np.array([[pair[1].replace("−", "-"), pair[2]] for pair in split], float)
    # One half is a counter or a time.
    if len(split) > 20 and (np.diff(halves, axis=0) > 0).all(0).any():
        return ","
    heading = next((line for line in reversed(filled) if re.match(r"\W*[^\W\d]", line)), None)
    if heading is None:
        raise ValueError(
            f"{split[0][0]!r} may be one number with a decimal comma, or two; add a header row"
        )
    return "," if "," in heading and len(split) > 0.9 * len(body) else ";"


def decimal_mark(cells: Iterable[str], earlier: Iterable[str] = ()) -> str:
    """Detect whether these cells use a decimal point or a decimal comma.

    The `earlier` cells may belong to a preamble, so they are used only if `cells` are ambiguous.
    """
    marked = [cell for cell in cells if re.fullmatch(r"[-+−]?[\d.,]*[.,]\d+([eE].*)?", cell)]
    decisive = [re.sub(r"[^.,]", "", cell)[-1] for cell in marked if not GROUPED.fullmatch(cell)]
    if not decisive and (ambiguous := next((cell for cell in marked if "," in cell), None)):
        if any(re.fullmatch(r"[-+−]?0,\d{3}", cell) for cell in earlier):
            return ","
        raise ValueError(
            f"the comma in {ambiguous!r} may mark decimals or thousands; save it without"
        )
    return "," if decisive.count(",") > decisive.count(".") else "."


def number(cell: str, decimal: str) -> float:
    """Parse a cell as a number. Return NaN for a missing value, and raise ValueError for text."""
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.lower() in MISSING:
        return math.nan
    cell = re.sub(r"\s", "", cell).replace("−", "-")
    # A number has at most one decimal mark, so both points in 1.234.567 separate thousands.
    whole, mark, fraction = cell.partition(decimal) if cell.count(decimal) < 2 else (cell, "", "")
    if GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    if decimal == "," and "." in whole:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if mark else whole)


def clock(cell: str) -> float:
    """Parse an elapsed time or a time of day, and return it in seconds. Any date is ignored."""
    if cell.lower() in MISSING:
        return math.nan
    if not (found := CLOCK.fullmatch(" ".join(cell.split()))):
        raise ValueError(cell)
    hours, minutes, seconds = (
        int(found["h"] or 0),
        int(found["m"]),
        float(found["s"].replace(",", ".")),
    )
    if found["date"] and found["h"] is None:  # a spreadsheet has dropped the seconds
        hours, minutes, seconds = minutes, int(seconds), 0
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"][0].lower() == "p")
    if found["zone"]:
        minutes -= 60 * int(found["zone"]) + int(f"{found['zone'][0]}{found['more'] or 0}")
    return 3600 * hours + 60 * minutes + seconds


def unwrap_midnight(seconds: np.ndarray) -> np.ndarray:
    """Unwrap times of day, in seconds, so that they keep increasing past midnight."""
    return seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -DAY / 2)
