"""OpenSignals' text files, from BITalino and biosignalsplux."""

import json
import re
from datetime import datetime
from pathlib import Path

import numpy as np

from ecgjax.io import timeline
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, parse_start
from ecgjax.io.tables.text import Text, lines_of


def claims(file: Peek) -> bool:
    return file.has("# ?OpenSignals Text File Format")


def read(path: Path, fs: float | None) -> Recording:
    text = Text(path)
    devices = _devices(path)
    end = text.find("# ?EndOfHeader", "line # EndOfHeader")
    names = [(device, name) for device in devices for name in device["column"]]
    columns = text.numbers(text.lines(end), len(names))
    if len(rates := {float(device["sampling rate"]) for device in devices}) > 1:
        raise ValueError("its devices have different rates")
    rate = rates.pop()
    # BITalino's counter has four bits. Other devices' counters do not wrap, and are reduced to 16
    # bits here.
    times = timeline.from_counter(
        columns[0] % 2**16, 16 if np.median(columns[0]) < 16 else 2**16, rate
    )
    channels = []
    for (device, name), samples in zip(names, columns, strict=True):
        analogue = device["column"][-len(device["sensor"]) :]
        sensor = dict(zip(analogue, device["sensor"], strict=True)).get(name)
        label, unit = (f"{name} {sensor}", "counts") if sensor else (name, "digital")
        channels.append(Channel(label, times.place(samples), rate, unit))

    def start() -> datetime:
        return datetime.strptime(
            f"{devices[0]['date']} {devices[0]['time']}", "%Y-%m-%d %H:%M:%S.%f"
        )

    return Recording(tuple(channels), (), *parse_start(start))


def _devices(path: Path) -> list[dict]:
    """Return each device's settings from the JSON line of the header."""
    line = next((line for line in lines_of(path) if "{" in line), "")
    if line.lstrip().startswith('"'):  # a spreadsheet has quoted the line
        line = line.replace('""', '"')
    try:
        return [*json.loads(re.sub(r"^[^{]*|[^}]*$", "", line)).values()]
    except json.JSONDecodeError as error:
        raise ValueError(f"the JSON in its header is damaged: {error}") from error
