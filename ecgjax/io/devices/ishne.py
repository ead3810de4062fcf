"""The ISHNE Holter format."""

import binascii
import struct
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np

from ecgjax.io.peek import Peek
from ecgjax.io.recording import BLOCK, Channel, Recording, allocate, check_size, parse_start, spans

HEADER = 522  # bytes in the fixed part of the header
LEAD_FAULT = -32768  # marks a missing sample
# The leads by their codes.
LEADS = dict(enumerate(["I", "II", "III", "aVR", "aVL", "aVF", *(f"V{n}" for n in "123456")], 5))
LEADS |= {2: "ECG X", 3: "ECG Y", 4: "ECG Z", 17: "ECG ES", 18: "ECG AS", 19: "ECG AI"}


def claims(file: Peek) -> bool:
    return file.start.startswith(b"ISHNE1.0")


def read(path: Path, fs: float | None) -> Recording:
    size = path.stat().st_size
    with path.open("rb") as file:
        if len(head := file.read(HEADER)) < HEADER:
            raise ValueError("it does not begin with a whole ISHNE header")
        checksum, _, count, _, offset = struct.unpack_from("<H4i", head, 8)
        (leads,), (rate,) = (struct.unpack_from("<h", head, at) for at in (156, 272))
        codes, nanovolts = (struct.unpack_from("<12h", head, at)[:leads] for at in (158, 206))
        if not (1 <= leads <= 12 and HEADER <= offset <= size and min(nanovolts) > 0):
            raise ValueError("its header has an impossible count of leads, resolution or offset")
        if binascii.crc_hqx(head[10:] + file.read(min(offset - HEADER, BLOCK)), 0xFFFF) != checksum:
            warnings.warn("its header fails its checksum, and may be damaged", stacklevel=2)
        # Some recorders state the number of samples in one lead, and others the total over all.
        held = (size - offset) // (2 * leads)
        if count not in (held, held * leads):
            if count < 0 or not held:
                raise ValueError(f"its header claims {count:,} samples; the file holds {held:,}")
            cause = ", so it may have been cut short" * (count > held)
            warnings.warn(
                f"its header claims {count:,} samples{cause}; all {held:,} were read", stacklevel=2
            )
        check_size(held * leads)
        file.seek(offset)
        columns = [allocate(held) for _ in range(leads)]
        for span in spans(held, BLOCK // leads):
            values = np.frombuffer(file.read(2 * leads * (span.stop - span.start)), "<i2")
            for column, part, step in zip(
                columns, values.reshape(-1, leads).T, nanovolts, strict=True
            ):
                column[span] = np.where(part == LEAD_FAULT, np.nan, part / (1e6 / step))
    channels = [
        Channel(LEADS.get(code, f"ECG {number}"), samples, float(rate), "mV", (1e6 / step, 0))
        for number, (code, samples, step) in enumerate(
            zip(codes, columns, nanovolts, strict=True), 1
        )
    ]
    day, time = (struct.unpack_from("<3h", head, at) for at in (138, 150))
    return Recording(tuple(channels), (), *parse_start(lambda: datetime(*day[::-1], *time)))
