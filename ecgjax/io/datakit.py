"""Helpers for the formats that are read with ECGDataKit, which the extra `formats` installs."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from ecgjax.io.recording import Channel, Recording

MAX_SAMPLES = 1 << 22  # the limit over all leads; the library decodes samples one by one in Python


def module(name: str) -> ModuleType:
    """Import a module of ECGDataKit, or raise an error that says how to install it."""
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
    """Convert the library's lead to a `Channel`, in the file's unit or else in ADC counts."""
    if not lead.resolution_unit:
        return Channel(lead.label, lead.samples, lead.sampling_rate)
    quantisation = 1 / lead.resolution, -lead.offset / lead.resolution
    samples = lead.to_physical().samples
    return Channel(lead.label, samples, lead.sampling_rate, lead.resolution_unit, quantisation)


def recording(record: Any, channels: list[Channel]) -> Recording:
    start = record.recording.date
    return Recording(
        tuple(channels), (), *((start.date(), start.time()) if start else (None, None))
    )
