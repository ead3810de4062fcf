"""The classes for a recording in any format, and helpers for channels too long for memory."""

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

from ecgjax.io import disk_space

BLOCK = 1 << 20  # samples that are read, converted or written at a time
MAX_SAMPLES = 1 << 35  # the limit over all channels; a month of twelve leads at 1 kHz has 2³⁴·⁹

_mapped: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


class Annotation(NamedTuple):
    """A note that is attached to a time in a recording.

    Annotations are read from EDF+ and BDF+ files, from BIOPAC's markers and from LabChart's
    comments. WFDB annotation files are not read.

    Attributes:
        onset: The time in seconds since the start of the recording.
        duration: The duration in seconds, or None if the annotation has none.
        text: The text of the note.

    Examples:
        >>> import ecgjax
        >>> ecgjax.io.Annotation(1.5, None, "cough")
        Annotation(onset=1.5, duration=None, text='cough')
    """

    onset: float
    duration: float | None
    text: str


@dataclass(frozen=True)
class Channel:
    """One signal of a recording, such as an ECG lead.

    Attributes:
        name: The channel's name, such as `"II"`. It is empty if the file gives none.
        samples: A NumPy array of shape `(n,)`, in `unit`. NaN marks a missing sample.
        fs: The sampling rate in Hz.
        unit: The unit of the samples, such as `"mV"`. It is empty if it is unknown.
        quantisation: The pair `(gain, baseline)` if the samples came from stored integers as
            `(integer - baseline) / gain`, and otherwise None. The WFDB and EDF writers round to the
            same steps where the samples fit, so that unchanged samples are written exactly.

    Examples:
        >>> import numpy as np
        >>> import ecgjax
        >>> lead = ecgjax.io.Channel("II", np.zeros(500), fs=250, unit="mV")
        >>> len(lead.samples) / lead.fs
        2.0
    """

    name: str
    samples: Float[np.ndarray, " n"]
    fs: float
    unit: str = ""
    quantisation: tuple[float, float] | None = None


@dataclass(frozen=True)
class Recording:
    """The channels of one recording, with their metadata.

    A recording is frozen. Use `dataclasses.replace` to make a changed copy, which keeps what
    `write` needs to preserve the input's header and permissions.

    Attributes:
        channels: A tuple of all the signals, ECG or not. They may differ in sampling rate and
            length.
        comments: A tuple of lines of free text, such as the comments of a WFDB header or the
            preamble of a table.
        start_date: The `datetime.date` of the first sample, or None if it is unknown.
        start_time: The `datetime.time` of the first sample, or None if it is unknown.
        annotations: A tuple of the notes that are attached to times in the recording.
        extras: Internal data that `read` keeps for `write` and `select_leads`, such as an EDF
            header, a table's text columns and the input's permissions. What is specific to one
            format is written only to that format.

    Examples:
        >>> import dataclasses
        >>> import numpy as np
        >>> import ecgjax
        >>> channels = tuple(ecgjax.io.Channel(name, np.zeros(500), 250) for name in ("I", "II"))
        >>> recording = ecgjax.io.Recording(channels, comments=("at rest",))
        >>> shorter = dataclasses.replace(recording, channels=channels[1:])
        >>> [channel.name for channel in shorter.channels], shorter.comments
        (['II'], ('at rest',))
    """

    channels: tuple[Channel, ...]
    comments: tuple[str, ...] = ()
    start_date: date | None = None
    start_time: time | None = None
    annotations: tuple[Annotation, ...] = ()
    extras: dict[str, Any] = field(default_factory=dict, repr=False)


def parse_start(moment: Callable[[], datetime]) -> tuple[date | None, time | None]:
    """Return the date and the time of `moment()`, which parses a recording's start.

    Both are None if that fails because the file's field is absent, blank or invalid.
    """
    try:
        return moment().date(), moment().time()
    except (ValueError, TypeError, LookupError, OverflowError, OSError):
        return None, None


def allocate(length: int, dtype: DTypeLike = float) -> Real[np.ndarray, " length"]:
    """Return an uninitialised array for a channel. A long one is mapped from a temporary file."""
    if length <= 4 * BLOCK:
        return np.empty(length, dtype)
    with tempfile.TemporaryFile() as file:
        # Reserve the space, since writing to a sparse mapping on a full disk kills the process.
        try:
            disk_space.reserve(file, length * np.dtype(dtype).itemsize, tempfile.gettempdir())
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror}; TMPDIR names another folder") from error
        _mapped.add(pages := mmap.mmap(file.fileno(), 0))
    return np.frombuffer(pages, dtype)


def release() -> None:
    """Drop the memory-mapped channels from resident memory. Their samples stay in their files."""
    for pages in list(_mapped) if hasattr(mmap, "MADV_DONTNEED") else ():
        pages.madvise(mmap.MADV_DONTNEED)


def spans(length: int, size: int = BLOCK) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` elements that cover `length`.

    `release` is called after each slice, so a loop over a long channel never holds it all in
    memory.
    """
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))
        release()


def extent(samples: np.ndarray) -> tuple[float, float]:
    """Return the lowest and the highest finite sample, or zeros if there is none."""
    parts = (samples[span] for span in spans(len(samples)))
    ends = [(p.min(), p.max()) for p in (part[np.isfinite(part)] for part in parts) if p.size]
    return (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 0.0)


def check_one_rate(channels: tuple[Channel, ...], holder: str) -> None:
    """Raise if the channels differ in sampling rate or length. `holder` names the format."""
    if len({(channel.fs, len(channel.samples)) for channel in channels}) > 1:
        raise ValueError(
            f"{holder} cannot hold channels of different rates; use --format wfdb or edf"
        )


def check_size(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ValueError(f"it has {samples:,} samples, and the limit is {MAX_SAMPLES:,}")
