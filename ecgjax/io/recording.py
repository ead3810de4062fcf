"""A recording in memory, whatever file it came from."""

import mmap
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, time
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real
from numpy.typing import DTypeLike

from ecgjax.io import room

BLOCK = 1 << 20  # samples that are read, converted or written at a time
MAX_SAMPLES = 1 << 35  # in all channels: a month of twelve leads at 1 kHz is 2³⁴·⁹

_mapped: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


class Annotation(NamedTuple):
    onset: float  # seconds
    duration: float | None
    text: str


@dataclass(frozen=True)
class Channel:
    name: str  # empty if the file gives none
    samples: Float[np.ndarray, " n"]  # in `unit`; NaN where missing
    fs: float
    unit: str = ""
    # (gain, baseline) if the samples are (integer − baseline) / gain, so writing can be exact.
    quantisation: tuple[float, float] | None = None


@dataclass(frozen=True)
class Recording:
    channels: tuple[Channel, ...]
    comments: tuple[str, ...] = ()
    start_date: date | None = None
    start_time: time | None = None
    annotations: tuple[Annotation, ...] = ()
    # What only one format has a place for; its writer puts it back.
    extras: dict[str, Any] = field(default_factory=dict, repr=False)


def started(moment: Callable[[], datetime]) -> tuple[date | None, time | None]:
    """A recording's start, which is unknown where it is absent, blank or impossible."""
    try:
        return moment().date(), moment().time()
    except (ValueError, TypeError, LookupError, OverflowError, OSError):
        return None, None


def allocate(length: int, dtype: DTypeLike = float) -> Real[np.ndarray, " length"]:
    """Room for one channel: in memory, or in a nameless temporary file if it is long."""
    if length <= 4 * BLOCK:
        return np.empty(length, dtype)
    with tempfile.TemporaryFile() as file:
        # Without room of its own, the mapping would kill the process once the disk is full.
        try:
            room.reserve(file, length * np.dtype(dtype).itemsize, tempfile.gettempdir())
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror}; TMPDIR names another folder") from error
        _mapped.add(pages := mmap.mmap(file.fileno(), 0))
    return np.frombuffer(pages, dtype)


def release() -> None:
    """Let go of the pages of long channels. Their samples stay in their files."""
    for pages in list(_mapped) if hasattr(mmap, "MADV_DONTNEED") else ():
        pages.madvise(mmap.MADV_DONTNEED)


def spans(length: int, size: int = BLOCK) -> Iterator[slice]:
    """For going through long channels without holding them in memory."""
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))
        release()


def extent(samples: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest finite sample; zeros if there is none."""
    parts = (samples[span] for span in spans(len(samples)))
    ends = [(p.min(), p.max()) for p in (part[np.isfinite(part)] for part in parts) if p.size]
    return (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 0.0)


def check_one_rate(channels: tuple[Channel, ...], holder: str) -> None:
    if len({(channel.fs, len(channel.samples)) for channel in channels}) > 1:
        raise ValueError(
            f"{holder} cannot hold channels of different rates; use --format wfdb or edf"
        )


def check_size(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(f"it has {samples:,} samples, and the limit is {MAX_SAMPLES:,}")
