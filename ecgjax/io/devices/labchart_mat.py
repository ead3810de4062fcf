"""ADInstruments LabChart's MATLAB export. Each block is a recording."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ecgjax.io.matlab import matfile
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Annotation, Channel, Recording, parse_start


def claims(file: Peek) -> bool:
    return matfile.has(file, "datastart", "dataend")


def read(path: Path, fs: float | None) -> list[Recording]:
    content = matfile.variables(path)
    return [_block(content, block) for block in range(content["datastart"].shape[1])]


def _block(content: matfile.Variables, block: int) -> Recording:
    data, channels = content["data"].ravel(), []
    for index, name in enumerate(content["titles"]):
        keys = "datastart", "dataend", "samplerate", "unittextmap"
        first, last, rate, unit = (float(content[key][index, block]) for key in keys)
        if first < 1:
            continue  # the channel was switched off in this block
        if not first <= last <= data.size:
            raise ValueError(f"{name!r} claims samples {first:.0f} to {last:.0f} of {data.size:,}")
        samples = data[int(first) - 1 : int(last)].astype(float)
        if "scaleunits" in content:  # exported as 16-bit integers
            samples += content["scaleoffset"][index, block]
            samples *= content["scaleunits"][index, block]
        channels.append(
            Channel(name, samples, rate, content["unittext"][int(unit) - 1] if unit >= 1 else "")
        )
    notes = [
        Annotation(
            float(tick / content["tickrate"].ravel()[block]),
            None,
            content["comtext"][int(text) - 1],
        )
        for _, where, tick, _, text in np.reshape(content.get("com", []), (-1, 5))
        if where == block + 1 and "tickrate" in content
    ]

    def start() -> datetime:
        days = float(content["blocktimes"].ravel()[block]) - 367  # MATLAB counts from the year 0
        return datetime(1, 1, 1) + timedelta(milliseconds=round(days * 864e5))

    return Recording(tuple(channels), (), *parse_start(start), tuple(notes))
