"""Reading the samples of one WFDB segment, as the manual page signal(5) specifies them."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from ecgjax.io.recording import BLOCK, Channel, allocate, check_size, spans
from ecgjax.io.wfdb.header import Header, Signal, sibling

# For each storage format: the bits in a value, the values in a group, and the bytes in that group.
PACKING = {
    8: (8, 1, 1),
    16: (16, 1, 2),
    24: (24, 1, 3),
    32: (32, 1, 4),
    61: (16, 1, 2),
    80: (8, 1, 1),
}
PACKING |= {160: (16, 1, 2), 212: (12, 2, 3), 310: (10, 3, 4), 311: (10, 3, 4)}
FLAC = {508: 8, 516: 16, 524: 24}  # the bits in a value, for each FLAC format
MAX_FLAC_RATIO = 1000  # the most values in a byte of FLAC, which a constant signal reaches


def frames_of(header: Header) -> int:
    """Return the segment's number of frames, after checking that its files hold that many."""
    held = {
        group[0].file: _frames_held(header, group) for group in _groups(header) if group[0].format
    }
    if not (frames := header.frames or min(held.values(), default=0)) or not held:
        raise ValueError("it holds no samples")
    for name, count in held.items():
        if frames > count:
            raise ValueError(f"its header claims {frames:,} samples; {name} holds {count:,}")
    widest = max(signal.per_frame for signal in header.signals if signal.format)
    if any(signal.per_frame > widest for signal in header.signals):
        raise ValueError("a null signal claims more samples in a frame than any stored one")
    check_size(frames * sum(signal.per_frame for signal in header.signals))
    return frames


def read(header: Header) -> list[Channel]:
    frames = frames_of(header)
    channels = []
    for group in _groups(header):
        columns = [blank(frames * signal.per_frame) for signal in group]
        stop = min(
            frames + max(signal.skew for signal in group),
            _frames_held(header, group) if group[0].format else 0,
        )
        for start, parts in (
            _blocks(sibling(header.path, group[0].file), group, stop) if stop else ()
        ):
            for signal, column, codes in zip(group, columns, parts, strict=True):
                _put(column, (start - signal.skew) * signal.per_frame, codes, signal)
        for s, samples in zip(group, columns, strict=True):
            channels.append(
                Channel(s.name, samples, header.fs * s.per_frame, s.unit, (s.gain, s.baseline))
            )
    return channels


def _groups(header: Header) -> list[list[Signal]]:
    """Group the consecutive signals that are stored in the same file."""
    return [[*signals] for _, signals in groupby(header.signals, lambda signal: signal.file)]


def blank(length: int) -> np.ndarray:
    """Return an array of NaN for a channel."""
    samples = allocate(length)
    for span in spans(length):
        samples[span] = np.nan
    return samples


def _put(column: np.ndarray, at: int, codes: np.ndarray, signal: Signal) -> None:
    """Convert stored integers to samples, and write those that fit to `column` at index `at`."""
    codes, at = codes[max(-at, 0) :][: max(len(column) - max(at, 0), 0)], max(at, 0)
    invalid = -(1 << (FLAC.get(signal.format) or PACKING[signal.format][0]) - 1)
    missing = (codes == invalid) & (signal.format != 8)
    column[at : at + codes.size] = np.where(
        missing, np.nan, (codes - float(signal.baseline)) / signal.gain
    )


def _frames_held(header: Header, group: list[Signal]) -> int:
    """Return the number of frames that the group's signal file holds."""
    first, per_frame = group[0], sum(signal.per_frame for signal in group)
    if not (path := sibling(header.path, first.file)).is_file():
        raise ValueError(f"its signal file {first.file} is missing")
    if any(signal.format != first.format for signal in group) or first.format not in PACKING | FLAC:
        raise ValueError(f"{first.file} has an unknown format, or several")
    if first.format in FLAC:
        import soundfile

        most = MAX_FLAC_RATIO * path.stat().st_size
        return (min(soundfile.info(path).frames, most) - first.offset) // first.per_frame
    _, values, size = PACKING[first.format]
    return max(path.stat().st_size - first.offset, 0) * values // size // per_frame


def _blocks(path: Path, group: list[Signal], frames: int) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yield the index of each block's first frame, and each signal's integers in that block."""
    first, ends = group[0], np.cumsum([signal.per_frame for signal in group])
    levels = [signal.first for signal in group]
    # A multiple of 6 frames never splits a packed group of 2 or 3 values.
    for span in spans(frames, 6 * max(BLOCK // int(ends[-1]) // 6, 1)):
        start, count = span.start * int(ends[-1]), (span.stop - span.start) * int(ends[-1])
        if first.format in FLAC:
            import soundfile

            low, high = (
                first.offset + frame * first.per_frame for frame in (span.start, span.stop)
            )
            words = soundfile.read(path, start=low, stop=high, dtype="int32", always_2d=True)[0]
            yield span.start, [*(words.T >> 32 - FLAC[first.format])]
            continue
        _, values, size = PACKING[first.format]
        length = -(-count // values) * size
        data = np.fromfile(path, np.uint8, length, offset=first.offset + start // values * size)
        codes = _unpacked(np.pad(data, (0, length - data.size)), first.format)[:count]
        parts = [part.ravel() for part in np.split(codes.reshape(-1, ends[-1]), ends[:-1], 1)]
        if first.format == 8:
            parts = [level + part.cumsum() for level, part in zip(levels, parts, strict=True)]
            levels = [part[-1] for part in parts]
        yield span.start, parts


def _unpacked(data: np.ndarray, form: int) -> np.ndarray:
    """Decode the bytes of a signal file in the storage format `form` to signed integers."""
    bits, _, size = PACKING[form]
    columns = data.reshape(-1, size).astype(np.int64).T
    word = sum(
        (byte << 8 * k for k, byte in enumerate(columns[::-1] if form == 61 else columns)),
        np.int64(0),
    )
    if form in (80, 160):
        return np.asarray(word - (1 << bits - 1))
    parts = [word]
    if form == 212:
        parts = [word, word >> 16 | word >> 4 & 0xF00]
    elif form == 310:
        parts = [word >> 1, word >> 17, word >> 11 & 31 | word >> 27 << 5]
    elif form == 311:
        parts = [word, word >> 10, word >> 20]
    sign = 1 << bits - 1
    return (np.stack(parts, -1).ravel() & 2 * sign - 1 ^ sign) - sign
