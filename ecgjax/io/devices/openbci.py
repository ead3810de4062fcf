"""The OpenBCI GUI's text files. Their times are those of arrival, so the stated rate holds."""

from pathlib import Path

from ecgjax.io import timeline
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording
from ecgjax.io.text import Text, quantity


def claims(file: Peek) -> bool:
    return file.has("% ?OpenBCI Raw")


def read(path: Path, fs: float | None) -> Recording:
    text = Text(path)
    rate = quantity(text.head[text.find("% ?Sample Rate.*", "sample rate") - 1][0])[0]
    heading = text.find("Sample Index", "heading that begins with Sample Index")
    names = text.head[heading - 1]
    formatted = "formatted" in names[-1].lower()
    lines = ((line, row[:-1] if formatted else row) for line, row in text.lines(heading))
    columns = text.numbers(lines, len(names) - formatted)
    times = timeline.from_counter(columns[0], 256 if columns[0].max() > 200 else 201, rate)
    channels = [
        Channel(name, times.place(samples), rate, "uV" if name.startswith("EXG") else "")
        for name, samples in zip(names[1:], columns[1:], strict=False)
        if not name.startswith("Timestamp")
    ]
    return Recording(tuple(channels))
