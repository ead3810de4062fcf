"""DICOM waveforms.

Each original multiplex group is a recording. Derived groups are read only if there are no others.
"""

import re
import warnings
from datetime import datetime
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, parse_start

# The NumPy dtype for each linear sample interpretation.
TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
DEFLATED = b"1.2.840.10008.1.2.1.99"  # the UID of the deflated transfer syntax
# The shortest runs of the padding value that count as gaps: at an end of a lead, and inside one.
END_SECONDS, INSIDE_SECONDS = 0.05, 0.5
# The leads by their codes in SCP-ECG, which the MDC coding scheme shares.
LEADS = dict(enumerate(["I", "II", "V1", "V2", "V3", "V4", "V5", "V6", "V7"], 1))
LEADS |= dict(enumerate(["III", "aVR", "aVL", "aVF"], 61))


def claims(file: Peek) -> bool:
    return file.start[128:132] == b"DICM"


def read(path: Path, fs: float | None) -> list[Recording]:
    import pydicom

    # Parse from memory, so that a corrupt length field cannot cause a large allocation.
    content = path.read_bytes()
    if DEFLATED in content[:2048]:
        raise ValueError("it is deflated, which has no bound on its size; store it uncompressed")
    dataset = pydicom.dcmread(BytesIO(content))
    if not (groups := dataset.get("WaveformSequence")):
        raise ValueError("it holds no waveform")
    if dataset.get("WaveformAnnotationSequence"):
        warnings.warn(
            "its DICOM annotations are not read, so they are not carried along", stacklevel=2
        )

    def start() -> datetime:
        stamp = str(
            dataset.get("AcquisitionDateTime")
            or dataset["ContentDate"].value + dataset["ContentTime"].value
        )
        return datetime.fromisoformat(f"{stamp[:8]}T{stamp[8:]}")

    original = [group for group in groups if group.get("WaveformOriginality") != "DERIVED"]
    order = "<" if dataset.original_encoding[1] is not False else ">"
    return [
        Recording(_channels(group, order), (), *parse_start(start)) for group in original or groups
    ]


def _channels(group: Any, order: str) -> tuple[Channel, ...]:
    if (kind := group.WaveformSampleInterpretation) not in TYPES:
        raise ValueError(f"its samples are of the kind {kind!r}, and not linear")
    dtype, data = np.dtype(order + TYPES[kind]), group.WaveformData
    shape = int(group.NumberOfWaveformSamples), int(group.NumberOfWaveformChannels)
    if not 0 <= len(data) - shape[0] * shape[1] * dtype.itemsize <= 1:
        raise ValueError(
            f"it claims {shape[0]:,} samples of {shape[1]} channels, in {len(data):,} bytes"
        )
    columns = np.frombuffer(data, dtype, shape[0] * shape[1]).reshape(shape).T
    padding, channels = np.frombuffer(group.get("WaveformPaddingValue") or b"", dtype), []
    rate = float(group.SamplingFrequency)
    padded = _missing(columns, padding[0], rate) if padding.size else np.zeros_like(columns, bool)
    for values, gaps, lead in zip(columns, padded, group.ChannelDefinitionSequence, strict=True):
        step = float(lead.get("ChannelSensitivity") or 1) * float(
            lead.get("ChannelSensitivityCorrectionFactor") or 1
        )
        offset, units = (
            float(lead.get("ChannelBaseline") or 0),
            lead.get("ChannelSensitivityUnitsSequence"),
        )
        samples = np.where(gaps, np.nan, step * values + offset)
        unit = str(units[0].CodeValue) if units else ""
        channels.append(Channel(_name(lead), samples, rate, unit, (1 / step, -offset / step)))
    return tuple(channels)


def _missing(columns: np.ndarray, padding: int, rate: float) -> np.ndarray:
    """Return where the padding value marks a missing sample.

    The padding value is often 0, which real samples take too. So it counts as missing only if it is
    a limit of the dtype, lies far from the lead's other values, or lasts long enough. A shorter run
    suffices at an end of a lead, or in all of three or more leads at once.
    """
    together = _run_lengths((columns == padding).all(0)) * (len(columns) > 2)
    limits, found = np.iinfo(columns.dtype), []
    extreme = padding in (limits.min, limits.max)
    for values in columns:
        runs, rest = _run_lengths(values == padding), values[values != padding].astype(float)
        is_far = not rest.size or np.abs(rest - padding).min() > 1 + 0.05 * np.ptp(rest)
        at_end = np.arange(runs.size) < runs[0]
        at_end[runs.size - runs[-1] :] = True
        brief = max(END_SECONDS * rate, 2)
        is_long = (runs >= INSIDE_SECONDS * rate) | (at_end & (runs >= brief))
        lasts = is_long | (together >= 2 * brief)
        found.append((runs > 0) & (extreme | is_far | lasts))
    return np.array(found)


def _run_lengths(flags: np.ndarray) -> np.ndarray:
    """Return, for each true flag, the length of its run, and 0 for each false one."""
    labels = np.cumsum(np.diff(flags, prepend=False) & flags) * flags
    return np.bincount(labels)[labels] * flags


def _name(lead: Any) -> str:
    source = lead.ChannelSourceSequence[0]
    meaning = re.sub(r"^Lead | *\(.*", "", str(source.get("CodeMeaning", "")))
    if found := re.fullmatch(r"(?:5\.6\.3-9-|2:)(\d+)", str(source.get("CodeValue"))):
        return LEADS.get(int(found[1]), f"ECG {meaning}")
    return meaning
