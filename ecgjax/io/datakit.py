"""What the formats share that are read through ECGDataKit, from the extra `formats`."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from ecgjax.io.recording import Channel, Recording

MAX_SAMPLES = 1 << 22  # in all leads; they are unpacked one by one, in Python


def module(name: str) -> ModuleType:
    try:
        return import_module(f"ecgdatakit.{name}")
    except ImportError:
        raise ValueError(
            "its format needs the extra `formats`: pip install 'ecgjax[formats]'"
        ) from None


def check_size(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(f"it claims or packs more than the limit of {MAX_SAMPLES:,} samples")


def parse(parser: Any, path: Path) -> Any:
    try:
        return parser.parse(path)
    except module("exceptions").ECGDataKitError as error:
        raise ValueError(f"{type(error).__name__}: {error}") from error


def channel(lead: Any) -> Channel:
    """In the unit that the file states, or else in counts."""
    if not lead.resolution_unit:
        return Channel(lead.label, lead.samples, lead.sampling_rate)
    digits = 1 / lead.resolution, -lead.offset / lead.resolution
    samples = lead.to_physical().samples
    return Channel(lead.label, samples, lead.sampling_rate, lead.resolution_unit, digits)


def recording(record: Any, channels: list[Channel]) -> Recording:
    start = record.recording.date
    return Recording(
        tuple(channels), (), *((start.date(), start.time()) if start else (None, None))
    )
