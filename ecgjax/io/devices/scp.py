"""SCP-ECG (EN 1064). Only the rhythm is read, not the reference beat that is derived from it."""

import dataclasses
import struct
from pathlib import Path

import numpy as np

from ecgjax.io import datakit
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Recording

FIRST_SECTION = 6  # the byte offset of the first section
SECTION_HEADER = 16  # bytes
POINTER = struct.Struct("<HII")  # a section's number, length and first byte (counted from 1)
LEAD = struct.Struct("<IIB")  # a lead's first and last sample (counted from 1), and its code
LEAD_SECTION = 3  # the number of the section that defines the leads


def claims(file: Peek) -> bool:
    """Recognise the first section, a table of all sections whose first entry is itself."""
    if len(file.start) < FIRST_SECTION + SECTION_HEADER + POINTER.size:
        return False
    number, length = struct.unpack_from("<HI", file.start, FIRST_SECTION + 2)
    pointer = POINTER.unpack_from(file.start, FIRST_SECTION + SECTION_HEADER)
    return number == 0 and pointer == (0, length, FIRST_SECTION + 1)


def read(path: Path, fs: float | None) -> Recording:
    parser = datakit.module("parsing.parsers.scp_ecg").SCPECGParser()
    spans = _spans(path.read_bytes())
    datakit.check_size(len(spans) * max((last for _, last in spans), default=0))
    record = datakit.parse(parser, path)
    # ECGDataKit rounds the sampling rate, and starts all leads at time 0 even if they were recorded
    # one after another. Both are corrected here.
    rate = 1e6 / record.raw_metadata["rhythm_sample_interval_us"]
    start, end = min(first for first, _ in spans), max(last for _, last in spans)
    channels = []
    for lead, (first, last) in zip(map(datakit.channel, record.leads), spans, strict=True):
        samples = np.pad(lead.samples, (first - start, end - last), constant_values=np.nan)
        channels.append(dataclasses.replace(lead, samples=samples, fs=rate))
    return datakit.recording(record, channels)


def _spans(content: bytes) -> list[tuple[int, int]]:
    """Return each lead's first and last sample, which ECGDataKit would allocate for unchecked."""
    _, length, _ = POINTER.unpack_from(content, FIRST_SECTION + SECTION_HEADER)
    table = content[FIRST_SECTION + SECTION_HEADER : FIRST_SECTION + length]
    sections = {number: first - 1 for number, size, first in POINTER.iter_unpack(table) if size}
    if LEAD_SECTION not in sections:
        raise ValueError("it has no section that defines its leads")
    body = content[sections[LEAD_SECTION] + SECTION_HEADER :]
    return [LEAD.unpack_from(body, 2 + index * LEAD.size)[:2] for index in range(body[0])]
