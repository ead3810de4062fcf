"""Parsing WFDB headers, as the manual page header(5) specifies them.

The wfdb package's parser is not used, because it misreads exponents, units and comments.
"""

import re
from pathlib import Path
from typing import NamedTuple

from ecgjax.io.encoding import decoded

MAX_BYTES = 16 << 20  # the size limit of a header
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Signal(NamedTuple):
    """One signal line of a header."""

    file: str
    format: int  # the storage format, such as 212; 0 for a signal without samples
    per_frame: int  # samples in a frame
    skew: int  # frames by which the signal is shifted in its file
    offset: int  # bytes before the first sample in the file
    gain: float
    baseline: int
    unit: str
    first: int  # the initial value, for a signal that is stored as differences
    name: str


class Header(NamedTuple):
    path: Path
    fs: float  # the frame rate in Hz
    frames: int  # the number of frames, or 0 if it is not stated
    start: list[str]  # the time and the date, as far as they are given
    signals: list[Signal]
    segments: list[tuple[str, int]]  # each segment's name and number of frames; "~" is a gap
    comments: list[str]


def sibling(path: Path, name: str) -> Path:
    """Return the file `name` in the folder of `path`, even if copying has changed its case."""
    if (beside := path.with_name(name)).exists():
        return beside
    spellings = (
        path.with_name(x)
        for x in (name.upper(), name.lower(), Path(name).stem + beside.suffix.upper())
    )
    return next(filter(Path.exists, spellings), beside)


def parse(path: Path) -> Header:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path.name} is larger than the limit of {MAX_BYTES >> 20} MiB for a header"
        )
    lines = [line.strip() for line in re.split(r"[\r\n]+", decoded(path.read_bytes()))]
    comments = [line[1:].strip() for line in lines if line.startswith("#")]
    try:
        first, *rest = [line for line in lines if line and not line.startswith("#")]
        name, signals, *fields = first.split()
        fs = float(re.split(r"[/(]", fields[0])[0]) if fields else 0
        frames, count = int(fields[1]) if fields[1:] else 0, int(name.partition("/")[2] or signals)
        if not 0 < count <= len(rest) or frames < 0:
            raise ValueError("it describes no signals, or fewer than it announces")
        header = Header(path, fs or 250.0, frames, fields[2:], [], [], comments)
        if "/" in name:
            return header._replace(
                segments=[(x.split()[0], int(x.split()[1])) for x in rest[:count]]
            )
        return header._replace(signals=[_signal(line) for line in rest[:count]])
    except (IndexError, ValueError) as error:
        raise ValueError(f"{path.name} is not a WFDB header: {error}") from error


def _signal(line: str) -> Signal:
    file, storage, scale, _, zero, first, _, _, name = [*line.split(maxsplit=8), *[""] * 9][:9]
    stored = re.fullmatch(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?", storage)
    scaled = re.fullmatch(rf"({NUMBER})?(?:\(([-+]?\d+)\))?(?:/(\S*))?", scale)
    if not stored or not scaled:
        raise ValueError(f"{line[:80]!r} describes no signal")
    form, per_frame, skew, offset = (int(number or 0) for number in stored.groups())
    gain, baseline = float(scaled[1] or 0) or 200.0, int(scaled[2] or zero or 0)
    return Signal(
        file,
        form,
        per_frame or 1,
        skew,
        offset,
        gain,
        baseline,
        scaled[3] or "mV",
        int(first or zero or 0),
        name,
    )
