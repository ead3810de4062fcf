"""Reading EDF, EDF+, BDF and BDF+, one block at a time.

edfio is not used for reading, because it holds several copies of a whole BDF file in memory. A
"data record" is EDF's unit of storage: the samples of all signals over a fixed duration.
"""

import re
import warnings
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ecgjax.io import timeline
from ecgjax.io.encoding import decoded
from ecgjax.io.peek import Peek
from ecgjax.io.recording import (
    BLOCK,
    Annotation,
    Channel,
    Recording,
    allocate,
    check_size,
    parse_start,
    spans,
)

GAP = "missing in signal {}"  # EDF has no missing value, so this annotation marks a gap
WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)  # bytes in each field of `Signal`
MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
# An EDF+ time-stamped annotation list: an onset, an optional duration, and the texts.
ANNOTATION_LIST = re.compile(rb"([-+]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)\x14\0?")


class Signal(NamedTuple):
    """The header fields of one signal, as text and in the file's order."""

    label: str
    transducer: str
    unit: str
    physical_min: str
    physical_max: str
    digital_min: str
    digital_max: str
    prefiltering: str
    count: str  # type: ignore[assignment]  # samples in a data record
    reserved: str

    @property
    def calibration(self) -> tuple[float, float] | None:
        """The gain and the baseline, or None if a range is empty, as in many unused signals."""
        try:
            low, high, first, last = (float(field.replace(",", ".")) for field in self[3:7])
        except ValueError:
            raise ValueError(f"the ranges of {self.label!r} are not numbers: {self[3:7]}") from None
        if low == high or first == last:
            return None
        return (gain := (last - first) / (high - low)), first - gain * low


class Header(NamedTuple):
    """The fields of an input's header that the writer reproduces."""

    patient: str
    recording: str
    is_plus: bool  # whether the file is EDF+
    seconds: float  # the duration of a data record
    signals: list[Signal]  # without the annotation signals


def claims(file: Peek) -> bool:
    return (
        file.start.startswith(b"0       ")
        and bool(re.fullmatch(rb" *\d+ *", file.start[252:256]))
        and b"\n" not in file.start[:256]
    )


def claims_bdf(file: Peek) -> bool:
    return file.start.startswith(b"\xffBIOSEMI")


def read(path: Path, fs: float | None) -> Recording:
    with path.open("rb") as file:
        head = (first_bytes := file.read(256)).decode("latin-1").replace("\0", " ")
        try:
            records, seconds, count = int(head[236:244]), float(head[244:252]), int(head[252:256])
            fields = [[_field(file.read(n)) for _ in range(count)] for n in WIDTHS]
            signals = [Signal(*row) for row in zip(*fields, strict=True)]
            width = 3 if head[0] == "\xff" else 2
            ends = np.cumsum([0, *(width * int(signal.count) for signal in signals)])
            if not signals or np.diff(ends).min() < 0 or not ends[-1]:
                raise ValueError
        except ValueError:
            raise ValueError("it does not begin with a whole EDF header") from None
        stored = (path.stat().st_size - 256 * (count + 1)) // int(ends[-1])
        if records > stored or stored < 1:
            raise ValueError(
                f"its header claims {records:,} data records; the file holds {stored:,}"
            )
        check_size(stored * int(ends[-1]) // width)
        is_text = [signal.label in ("EDF Annotations", "BDF Annotations") for signal in signals]
        notes, onsets = _annotations(_signal_bytes(file, ends, stored, np.flatnonzero(is_text)))
        wanted = [i for i, signal in enumerate(signals) if not is_text[i] and int(signal.count)]
        if wanted and not seconds > 0:
            raise ValueError(f"its data records last {seconds:g} s")
        place = np.arange(stored)
        if wanted and head[195:197] == "+D":  # a discontinuous file
            place = _record_positions(onsets, stored, seconds)
        channels = [_empty_channel(signals[i], int(place[-1]) + 1, seconds, stored) for i in wanted]
        for span, parts in _signal_bytes(file, ends, stored, wanted):
            for channel, part in zip(channels, parts, strict=True):
                gain, baseline = channel.quantisation or (1, 0)
                rows = channel.samples.reshape(int(place[-1]) + 1, -1)
                rows[place[span]] = (_integers(part, width) - baseline) / gain
    first = onsets[0] if onsets else 0
    gaps, annotations = {GAP.format(i): channel for i, channel in enumerate(channels)}, []
    for note in (note._replace(onset=round(note.onset - first, 9)) for note in notes):
        if (gap := gaps.get(note.text)) and note.duration:
            start, stop = round(note.onset * gap.fs), round((note.onset + note.duration) * gap.fs)
            gap.samples[start:stop] = np.nan
        else:
            annotations.append(note)
    header = Header(
        _field(first_bytes[8:88]),
        _field(first_bytes[88:168]),
        head[195] == "+",
        seconds,
        [signals[i] for i in wanted],
    )
    time = parse_start(
        lambda: (
            datetime.strptime(head[176:184].replace(":", "."), "%H.%M.%S")
            + timedelta(seconds=first)
        )
    )[1]
    extras = {"edf": header} if width == 2 else {}
    return Recording(tuple(channels), (), _date(head), time, tuple(annotations), extras)


def _field(data: bytes) -> str:
    return decoded(data.strip(b" \0").replace(b"\0", b" "))


def _signal_bytes(
    file: BinaryIO, ends: np.ndarray, records: int, wanted: list[int] | np.ndarray
) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Yield each block's slice of data records, and the raw bytes of the wanted signals in it.

    `ends` holds the byte offsets of the signals' boundaries in a data record, starting with 0.
    """
    file.seek(256 * len(ends))
    for span in spans(records if len(wanted) else 0, max(4 * BLOCK // int(ends[-1]), 1)):
        data = np.frombuffer(file.read((span.stop - span.start) * int(ends[-1])), np.uint8)
        yield span, [data.reshape(-1, ends[-1])[:, ends[i] : ends[i + 1]] for i in wanted]


def _integers(data: np.ndarray, width: int) -> np.ndarray:
    """Decode signed little-endian integers of `width` bytes."""
    parts = data.reshape(len(data), -1, width)
    value = parts[..., -1].astype(np.int8).astype(np.int32)
    for byte in range(width - 2, -1, -1):
        value = value << 8 | parts[..., byte]
    return value


def _empty_channel(signal: Signal, records: int, seconds: float, stored: int) -> Channel:
    """Allocate a channel for `records` data records, of which the file holds `stored`.

    If some are absent from a discontinuous file, the samples start out as NaN.
    """
    samples, count = allocate(records * int(signal.count)), int(signal.count)
    for span in spans(len(samples) if records > stored else 0):
        samples[span] = np.nan
    if not signal.calibration and signal.label not in ("", "-"):
        warnings.warn(f"{signal.label!r} has an empty range, so it is left in counts", stacklevel=2)
    unit = signal.unit if signal.calibration or not signal.unit else "counts"
    return Channel(signal.label, samples, count / seconds, unit, signal.calibration or (1, 0))


def _annotations(
    blocks: Iterator[tuple[slice, list[np.ndarray]]],
) -> tuple[list[Annotation], list[float]]:
    """Return the annotations in order of time, and the onset of each data record."""
    notes, onsets = [], []
    for _, parts in blocks:
        for record in np.hstack(parts):
            lists = ANNOTATION_LIST.findall(record.tobytes())
            onsets += [float(onset) for onset, _, _ in lists[:1]]
            for onset, duration, texts in lists:
                for text in filter(None, texts.split(b"\x14")):
                    notes.append(
                        Annotation(
                            float(onset), float(duration) if duration else None, decoded(text)
                        )
                    )
    return sorted(notes, key=lambda note: note.onset), onsets


def _record_positions(onsets: list[float], records: int, seconds: float) -> np.ndarray:
    """Return the index that each data record of a discontinuous file has on a gapless grid."""
    place = (np.array(onsets) - onsets[0]) / seconds if len(onsets) == records else np.array([0.5])
    if np.abs(place - place.round()).max() > 1e-3 or (np.diff(place.round()) < 1).any():
        raise ValueError("it is discontinuous, by no whole data records; split it into its parts")
    if (missing := round(place[-1]) + 1 - records) > timeline.MAX_GAP_RATIO * records:
        raise ValueError("it is discontinuous, with gaps far longer than its signals; split it")
    if missing:
        warnings.warn(
            f"it is discontinuous, with gaps of {missing * seconds:g} s; they are NaN", stacklevel=2
        )
    return place.round().astype(int)


def _date(head: str) -> date | None:
    def day() -> datetime:
        if found := re.match(r"Startdate (\d\d)-(\w{3})-(\d{4})", head[88:]):
            return datetime(int(found[3]), MONTHS.index(found[2].upper()) + 1, int(found[1]))
        day, month, year = (int(head[at : at + 2]) for at in (168, 171, 174))
        return datetime(year + (1900 if year >= 85 else 2000), month, day)

    return None if head[88:].startswith("Startdate X") else parse_start(day)[0]
