"""HL7 annotated ECG. Each sequence set is a recording, and derived series are not read."""

import re
import warnings
from datetime import datetime
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ecgjax.io import markup, units
from ecgjax.io.markup import child
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, parse_start


def claims(file: Peek) -> bool:
    return markup.has_root(file.text, "AnnotatedECG")


def read(path: Path, fs: float | None) -> list[Recording]:
    root = markup.parse(path)
    if root.find(".//annotation") is not None:
        warnings.warn(
            "its HL7 annotations are not read, so they are not carried along", stacklevel=2
        )
    return [
        _recording(root, part) for part in root.findall("component/series/component/sequenceSet")
    ]


def _recording(root: Element, sequences: Element) -> Recording:
    coded = [
        (child(x, "code").get("code", ""), child(x, "value"))
        for x in sequences.findall("component/sequence")
    ]
    if (time := next((value for code, value in coded if code.startswith("TIME")), None)) is None:
        raise ValueError("it has no sequence of times")
    period = child(time, "increment")
    rate = units.rate_of(float(period.attrib["value"]), period.get("unit", "s"))

    def start() -> datetime:
        stamps = (
            x.get("value", "") for x in (child(time, "head"), *root.findall("effectiveTime/*"))
        )
        stamp = next((x for x in stamps if re.match(r"\d{14}", x)), "")
        return datetime.fromisoformat(f"{stamp[:8]}T{stamp[8:]}")

    leads = tuple(_lead(code, value, rate) for code, value in coded if value is not time)
    return Recording(leads, (), *parse_start(start))


def _lead(code: str, value: Element, rate: float) -> Channel:
    name = re.sub("(?i)^AV(?=[RLF])", "aV", code.removeprefix("MDC_ECG_LEAD_"))
    scale, origin = child(value, "scale"), child(value, "origin")
    step, unit = float(scale.attrib["value"]), scale.get("unit", "")
    offset = float(origin.attrib["value"]) * units.factor(origin.get("unit", unit), unit)
    try:
        integers = np.array(markup.text_of(value, "digits").split(), float)
    except ValueError:
        raise ValueError(f"the digits of lead {name} are not all numbers") from None
    return Channel(name, step * integers + offset, rate, unit, (1 / step, -offset / step))
