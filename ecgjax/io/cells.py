"""From the bytes of a table to rows of text, and from a cell's text to a number."""

import codecs
import csv
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"}
BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def encoding_of(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(1 << 16)
    for mark, name in BOMS:
        if head.startswith(mark):
            return name
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4:
        return "utf-16-be"
    if 0 in head:
        raise ValueError("it is not a text table; export it from the spreadsheet as CSV")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # digits are the same in every legacy code page; only names can differ
    return "utf-8-sig"


def rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    lines = (line if line.isascii() else line.translate(FULL_WIDTH) for line in lines)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [cell.strip().strip("'").strip() for cell in row]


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


def decimal_mark(cells: Iterable[str]) -> str:
    marked = [cell for cell in cells if re.fullmatch(r"[-+−]?[\d.,]*[.,]\d+([eE].*)?", cell)]
    telling = [re.sub(r"[^.,]", "", cell)[-1] for cell in marked if not GROUPED.fullmatch(cell)]
    if not telling and (doubtful := next((cell for cell in marked if "," in cell), None)):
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
    whole, mark, fraction = re.sub(r"\s", "", cell).replace("−", "-").partition(decimal)
    if GROUPED.fullmatch(whole) and (mark or decimal == "."):
        whole = re.sub("[.,]", "", whole)
    if decimal == "," and "." in whole:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if mark else whole)


def check_thousands(values: Float[np.ndarray, " n"]) -> None:
    """Refuse a column of whole numbers that goes 990, 1.008: its marks were not decimal."""
    marked, sizes = np.trunc(values) != values, np.abs(values)
    edges = np.flatnonzero(marked[1:] != marked[:-1])
    whole, grouped = values[edges + marked[edges]], values[edges + ~marked[edges]]
    known = np.isfinite(whole + grouped)
    if not known.any() or (sizes[marked] < 1).any() or (sizes >= 1000).any():
        return
    whole, grouped = whole[known], grouped[known]
    if np.median(whole / grouped) > 20 and np.array_equal(grouped, grouped.round(3)):
        raise ValueError(
            f"{grouped[0]:.3f} stands beside {whole[0]:g}, so its mark may be for thousands; "
            "save the numbers without such marks"
        )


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
