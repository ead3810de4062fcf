"""The OpenBCI GUI's text files.

Their timestamps are arrival times, so the sampling rate comes from the preamble instead.
"""

import re
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np

from ecgjax.io import timeline
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording
from ecgjax.io.tables.text import HEAD_LINES, Text, quantity

INPUTS = (16, 8, 4)  # the numbers of input channels that the boards have


def claims(file: Peek) -> bool:
    return file.has("% ?(OpenBCI Raw|OBCI SD Convert)")


def read(path: Path, fs: float | None) -> Recording:
    text = Text(path)
    rate = quantity(text.head[text.find("% ?Sample Rate.*", "sample rate") - 1][0])[0]
    has_heading = any(row[0].lower() == "sample index" for row in text.head if row)
    names, columns = _with_header(text) if has_heading else _without_header(text)
    times = timeline.from_counter(columns[0], 256 if columns[0].max() > 200 else 201, rate)
    channels = [
        Channel(name, times.place(samples), rate, "uV" if name.startswith("EXG") else "")
        for name, samples in zip(names[1:], columns[1:], strict=False)
        if not name.startswith("Timestamp")
    ]
    return Recording(tuple(channels))


def _with_header(text: Text) -> tuple[list[str], np.ndarray]:
    """Return the names and the columns of a file that has a header row."""
    heading = text.find("Sample Index", "heading")
    names = text.head[heading - 1]
    formatted = "formatted" in names[-1].lower()
    lines = ((line, row[:-1] if formatted else row) for line, row in text.lines(heading))
    return names, text.numbers(lines, len(names) - formatted)


def _without_header(text: Text) -> tuple[list[str], np.ndarray]:
    """Return the names and the columns of a file that has no header row.

    A row holds a counter, the inputs, auxiliary values such as acceleration, and perhaps a clock
    time and a Unix time.
    """
    # Version 4 of the GUI states that the counter is the first column. Version 5 names the board
    # instead, and always writes a counter.
    text.find(r"% ?(First Column = Sample ?Index|Board.*)", "first column of sample indices")
    lines = (
        (line, [*takewhile(lambda cell: ":" not in cell, row)])
        for line, row in text.lines()
        if not row[0].startswith("%")
    )
    first = list(islice(lines, HEAD_LINES))
    width = max((len(row) for _, row in first), default=0)
    stated = (row[0] for row in text.head if row and re.match("% ?Number of channels", row[0]))
    inputs = next((int(quantity(x)[0]) for x in stated), next((n for n in INPUTS if n < width), 0))
    if not 0 < inputs < width:
        raise ValueError(f"its rows have {width} numbers, too few for a counter and the inputs")
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(inputs))]
    names += [f"Aux Channel {n}" for n in range(width - len(names))]
    columns = text.numbers(chain(first, lines), width, ragged=True)
    if np.isin(columns[0], np.arange(256)).mean() < 0.9:
        raise ValueError("it has no heading, and its first column is no sample index")
    return names, columns
