"""Reading a WFDB record: a .hea header, and the segments and signal files that it names."""

import glob
import re
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ecgjax.io import units
from ecgjax.io.recording import Channel, Recording, check_size, parse_start, spans
from ecgjax.io.wfdb import header as wfdb_header
from ecgjax.io.wfdb import samples as wfdb_samples
from ecgjax.io.wfdb.header import Header, Signal, sibling

# Null segments may hold 100 times as many samples as the stored segments, plus this many.
MAX_NULL_SAMPLES = 1 << 27
MAX_ANNOTATION_BYTES = 256 << 20
# Extensions of files that are never annotation files.
NO_ANNOTATIONS = {".hea", ".dat", ".mat", ".edf", ".bdf", ".npy", ".csv", ".tsv", ".txt", ".png"}


def files(path: Path) -> list[Path]:
    """Return the header, the headers of its segments, and all their signal files."""
    header = wfdb_header.parse(path)
    parts = [header, *filter(None, _segments(header))]
    names = dict.fromkeys(s.file for part in parts for s in part.signals if s.file != "~")
    return [*(part.path for part in parts), *(sibling(path, name) for name in names)]


def annotation_files(path: Path) -> list[Path]:
    """Return the files with the record's name that end in a zero word, as annot(5) specifies."""
    own, found = set(files(path)), []
    for other in sorted(path.parent.glob(f"{glob.escape(path.stem)}.*")):
        if other.stem != path.stem or other in own or other.suffix.lower() in NO_ANNOTATIONS:
            continue
        if other.is_file() and 2 <= (size := other.stat().st_size) <= MAX_ANNOTATION_BYTES:
            ends = np.fromfile(other, np.uint8, offset=size - 2)
            found += [other] * (size % 2 == 0 and not ends.any())
    return found


def read(path: Path, fs: float | None) -> Recording:
    header = wfdb_header.parse(path)
    channels = _join_segments(header) if header.segments else wfdb_samples.read(header)

    def time() -> datetime:
        seconds = sum(float(x) * 60**k for k, x in enumerate(header.start[0].split(":")[::-1]))
        return datetime.min + timedelta(seconds=seconds)

    day = parse_start(lambda: datetime(*map(int, re.split("/", header.start[1])[::-1])))[0]  # type: ignore[arg-type]
    extras = {"frame_rate": header.fs}
    return Recording(tuple(channels), tuple(header.comments), day, parse_start(time)[1], (), extras)


def _segments(header: Header) -> list[Header | None]:
    """Return the header of each segment, or None for a null segment, which is a gap."""

    def segment(name: str) -> Header:
        if not (path := sibling(header.path, f"{name}.hea")).is_file():
            raise ValueError(f"its segment {name} is missing")
        if (found := wfdb_header.parse(path)).segments:
            raise ValueError(f"its segment {name} is itself made of segments")
        return found

    return [None if name == "~" else segment(name) for name, _ in header.segments]


def _join_segments(header: Header) -> list[Channel]:
    """Join the segments into channels, each in the unit of the first segment that has it."""
    segments, lengths = _segments(header), [frames for _, frames in header.segments]
    if not (layout := next(filter(None, segments), None)) or min(lengths) < 0:
        raise ValueError("it has no segment with signals, or one of negative length")
    by_name = lengths[0] == 0  # a layout segment, of length 0, lists the signals by name

    def keys(signals: list[Signal]) -> list[tuple[str, int]]:
        """Return a key for each signal that identifies it across the segments."""
        seen: Counter[str] = Counter()
        names = [signal.name if by_name else "" for signal in signals]
        return [(name, seen.update([name]) or seen[name]) for name in names]

    # Check each segment against its files before allocating the length that the header states.
    held = 0
    for segment, frames in zip(segments, lengths, strict=True):
        if segment and frames:
            held += wfdb_samples.frames_of(segment._replace(frames=frames))
            if segment.fs != header.fs or not set(keys(segment.signals)) <= set(
                keys(layout.signals)
            ):
                raise ValueError(
                    f"its segment {segment.path.stem} has another rate or other signals"
                )
    width = sum(signal.per_frame for signal in layout.signals)
    check_size(width * sum(lengths))
    if width * (sum(lengths) - 100 * held) > MAX_NULL_SAMPLES:
        raise ValueError(f"its null segments claim {sum(lengths) - held:,} samples, past the limit")
    specs = dict(zip(keys(layout.signals), layout.signals, strict=True))
    whole = {key: wfdb_samples.blank(sum(lengths) * s.per_frame) for key, s in specs.items()}
    first: dict[tuple[str, int], Channel] = {}
    mixed = set()
    for segment, frames, start in zip(segments, lengths, np.cumsum([0, *lengths]), strict=False):
        if not segment or not frames:
            continue
        parts = wfdb_samples.read(segment._replace(frames=frames))
        for key, part in zip(keys(segment.signals), parts, strict=True):
            if len(part.samples) != frames * specs[key].per_frame:
                raise ValueError(
                    f"{part.name!r} has another rate in the segment {segment.path.stem}"
                )
            reference = first.setdefault(
                key, Channel(part.name, whole[key], part.fs, part.unit, part.quantisation)
            )
            factor = units.factor(part.unit, reference.unit)
            if factor != 1 or part.quantisation != reference.quantisation:
                mixed.add(key)
            for span in spans(len(part.samples)):
                whole[key][start * specs[key].per_frame :][span] = factor * part.samples[span]
    found = (
        first.get(k, Channel(s.name, whole[k], header.fs * s.per_frame, s.unit))
        for k, s in specs.items()
    )
    return [
        replace(c, quantisation=None) if k in mixed else c
        for k, c in zip(specs, found, strict=True)
    ]
