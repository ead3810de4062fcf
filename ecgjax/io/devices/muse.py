"""GE MUSE's XML export. Only the rhythm is read, not the median beat that is derived from it."""

import base64
import warnings
import zlib
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ecgjax.io import markup, units
from ecgjax.io.markup import text_of
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, parse_start


def claims(file: Peek) -> bool:
    return markup.has_root(file.text, "RestingECG")


def read(path: Path, fs: float | None) -> list[Recording]:
    root = markup.parse(path)
    rhythms = [
        w for w in root.findall("Waveform") if text_of(w, "WaveformType").lower() == "rhythm"
    ]
    if not rhythms:
        raise ValueError("it has no Waveform of the type Rhythm")

    def start() -> datetime:
        day, time = (text_of(root, f"TestDemographics/Acquisition{x}") for x in ("Date", "Time"))
        return datetime.strptime(f"{day} {time}", "%m-%d-%Y %H:%M:%S")

    return [
        Recording(tuple(_lead(w, x) for x in w.findall("LeadData")), (), *parse_start(start))
        for w in rhythms
    ]


def _lead(waveform: Element, lead: Element) -> Channel:
    rate = float(text_of(waveform, "SampleBase")) * 10 ** float(
        waveform.findtext("SampleExponent") or 0
    )
    name, data = text_of(lead, "LeadID"), base64.b64decode(text_of(lead, "WaveFormData"))
    count = int(lead.findtext("LeadSampleCountTotal") or len(data) // 2)
    if len(data) != 2 * count:
        raise ValueError(
            f"lead {name} claims {count:,} samples of two bytes, and has {len(data):,} bytes"
        )
    if int(lead.findtext("LeadDataCRC32") or 0) not in (0, zlib.crc32(data)):
        warnings.warn(f"lead {name} fails its checksum, and may be damaged", stacklevel=2)
    step = float(text_of(lead, "LeadAmplitudeUnitsPerBit").replace(",", "."))
    unit = units.voltage(text_of(lead, "LeadAmplitudeUnits"))
    return Channel(name, step * np.frombuffer(data, "<i2"), rate, unit, (1 / step, 0))
