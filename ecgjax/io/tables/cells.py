"""From the lines of a table to rows of cells, and from a cell's text to a number."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}
CLOCK = re.compile(
    r"\[?(?P<date>[\w ,./-]{6,24}?[ T])??(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>\d\d?(?:[.,]\d+)?)"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<more>\d\d)?)?"
    r"(?: \d\d/\d\d/\d{4})?\]?",
    re.I,
)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
DAY = 86_400
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type

Row = list[str]
Parser = Callable[[str], float]


def rows(lines: Iterable[str], delimiter: str, width: float = math.inf) -> Iterator[Row]:
    return ([*map(tidied, row)] for row in verbatim_rows(lines, delimiter, width))


def first_rows(lines: Sequence[str], delimiter: str) -> list[Row]:
    """Of a table whose width is not yet known."""
    usual = sorted(line.count(delimiter) for line in lines)[len(lines) // 2] if lines else 0
    return [*rows(lines, delimiter, usual + 1 if usual else math.inf)]


def verbatim_rows(lines: Iterable[str], delimiter: str, width: float) -> Iterator[Row]:
    """A line keeps its full-width signs, such as "，", if it has `width` cells without them."""

    def prepared(line: str) -> str:
        if not line.isascii() and line.count(delimiter) < width - 1:
            line = line.translate(FULL_WIDTH)
        return line.strip() if delimiter == " " or not line.strip(" \r\n") else line

    return csv.reader(map(prepared, lines), delimiter=delimiter, skipinitialspace=True)


def tidied(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(FULL_WIDTH)).strip().strip("'").strip()


def unquoted(cell: str) -> str:
    """A cell of text, without the spaces and the single quotes that only enclose it."""
    cell = cell.strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def is_comment(row: Row) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, are not."""
    return row[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", row[0])


def delimiter_of(lines: Sequence[str]) -> str:
    """Judged on the last of these lines, which are past any title."""
    filled = [line.strip("\r\n") for line in lines if line.strip()]
    body = [re.sub(r'"[^"]*"', "0", line) for line in filled[len(filled) // 2 :]]

    def usual(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line.strip(" "))) for line in body) > len(body) / 2

    for delimiter in "\t;|":
        if usual(re.escape(delimiter)):
            return delimiter
    if usual(r"^[-+\d.,eE]*\d( +[-+]?[\d.][-+\d.,eE]*)+$|\d( +[-+]?\d[-+\d.eE]*){64}"):
        return " "
    pairs = [re.fullmatch(r" *([-+−]?\d+)(?:,(\d+)(?:[eE][-+]?\d+)?)? *", line) for line in body]
    split = [pair for pair in pairs if pair and pair[2]]
    if not split or sum(map(bool, pairs)) < 0.9 * len(body):
        return ","
    # "12,5" is one number or two. No whole number is written "05" or "-0".
    if any(re.match(r"0\d", pair[2]) or pair[1] in ("-0", "−0") for pair in split):
        return ";"
    halves = np.array([[pair[1].replace("−", "-"), pair[2]] for pair in split], float)
    if len(split) > 20 and (np.diff(halves, axis=0) > 0).all(0).any():  # a counter, or times
        return ","
    heading = next((line for line in reversed(filled) if re.match(r"\W*[^\W\d]", line)), None)
    if heading is None:
        raise ValueError(
            f"{split[0][0]!r} may be one number with a decimal comma, or two; add a header row"
        )
    return "," if "," in heading and len(split) > 0.9 * len(body) else ";"


def decimal_mark(cells: Iterable[str], earlier: Iterable[str] = ()) -> str:
    """`earlier` cells may be of a preamble, and count only if they settle a doubt."""
    marked = [cell for cell in cells if re.fullmatch(r"[-+−]?[\d.,]*[.,]\d+([eE].*)?", cell)]
    telling = [re.sub(r"[^.,]", "", cell)[-1] for cell in marked if not GROUPED.fullmatch(cell)]
    if not telling and (doubtful := next((cell for cell in marked if "," in cell), None)):
        if any(re.fullmatch(r"[-+−]?0,\d{3}", cell) for cell in earlier):
            return ","
        raise ValueError(
            f"the comma in {doubtful!r} may mark decimals or thousands; save it without"
        )
    return "," if telling.count(",") > telling.count(".") else "."


def number(cell: str, decimal: str) -> float:
    """NaN for a missing value. Raises ValueError for text."""
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.lower() in MISSING:
        return math.nan
    cell = re.sub(r"\s", "", cell).replace("−", "-")
    # A decimal mark stands once, so in 1.234.567 both are for thousands.
    whole, mark, fraction = cell.partition(decimal) if cell.count(decimal) < 2 else (cell, "", "")
    if GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    if decimal == "," and "." in whole:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if mark else whole)


def clock(cell: str) -> float:
    """Seconds, from an elapsed time or a time of day. Only the time counts, so any date will do."""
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


def past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Times of day, made to go on rising."""
    return seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -DAY / 2)
