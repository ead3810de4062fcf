"""WFDB records: a .hea header, and the signal files that it names."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import wfdb

from ecgjax.io import rates
from ecgjax.io.recording import BLOCK, Channel, Recording, allocate, check_size, extent, spans

BITS = {"8": 8, "80": 8, "212": 12, "310": 32 / 3, "311": 32 / 3, "24": 24, "32": 32}
COMPRESSED = ("508", "516", "524")


def files(path: Path) -> list[Path]:
    """The header, and every file that it names."""
    header = _header(path)
    if isinstance(header, wfdb.MultiRecord):
        return [path, *(file for segment in _segments(path, header) for file in files(segment))]
    return [
        path,
        *(path.with_name(name) for name in dict.fromkeys(header.file_name) if name != "~"),
    ]


def read(path: Path, fs: float | None) -> Recording:
    header = _header(path)
    for part in _segments(path, header) if isinstance(header, wfdb.MultiRecord) else [path]:
        _check_length(part, _header(part))
    frames = header.sig_len
    if frames == 0:
        raise ValueError("it holds no samples")
    check_size((frames or 0) * header.n_sig)
    # wfdb can seek only in a record that states its length, and is not stored as differences.
    seekable = frames and "8" not in getattr(header, "fmt", ())
    channels: list[np.ndarray] = []
    for span in spans(frames, max(4 * BLOCK // header.n_sig, 1)) if seekable else [slice(0, None)]:
        block = wfdb.rdrecord(_stem(path), span.start, span.stop, smooth_frames=False)
        length = frames or block.sig_len
        channels = channels or [allocate(length * count) for count in block.samps_per_frame]
        for whole, part, n in zip(channels, block.e_p_signal, block.samps_per_frame, strict=True):
            whole[span.start * n : span.start * n + part.size] = part
    return Recording(
        tuple(_channel(block, index, samples) for index, samples in enumerate(channels)),
        tuple(header.comments or ()),
        header.base_date,
        header.base_time,
    )


def write(recording: Recording, path: Path) -> None:
    if not re.fullmatch(r"[-\w]+", path.stem, re.ASCII):
        raise ValueError(f"a WFDB name has only letters, digits, - and _, unlike {path.stem!r}")
    channels = recording.channels
    frame_rate, per_frame = rates.frames([channel.fs for channel in channels])
    frames = max(math.ceil(len(c.samples) / n) for c, n in zip(channels, per_frame, strict=True))
    gains, baselines, widths = zip(*map(_quantisation, channels), strict=True)
    dtype = np.dtype(f"<i{max(widths) // 8}")

    def digital(index: int, span: slice) -> np.ndarray:
        n = per_frame[index]
        values = np.full((span.stop - span.start) * n, np.nan)
        part = channels[index].samples[span.start * n : span.stop * n]
        values[: part.size] = np.round(part * gains[index] + baselines[index])
        return (
            np.where(np.isfinite(values), values, np.iinfo(dtype).min).astype(dtype).reshape(-1, n)
        )

    count, sums = len(channels), np.zeros(len(channels), np.int64)
    with path.with_suffix(".dat").open("wb") as file:
        for span in spans(frames, max(BLOCK // sum(per_frame), 1)):
            columns = [digital(index, span) for index in range(count)]
            sums += [column.sum(dtype=np.int64) for column in columns]
            file.write(np.hstack(columns).tobytes())
    header = wfdb.Record(
        record_name=path.stem,
        n_sig=count,
        fs=int(frame_rate) if frame_rate % 1 == 0 else frame_rate,
        sig_len=frames,
        base_time=recording.start_time,
        base_date=recording.start_date if recording.start_time else None,
        comments=list(recording.comments),
        file_name=[f"{path.stem}.dat"] * count,
        fmt=[str(max(widths))] * count,
        samps_per_frame=per_frame,
        adc_gain=list(gains),
        baseline=list(baselines),
        units=[re.sub(r"\s", "_", re.sub("[µμ]", "u", c.unit)) or "NU" for c in channels],
        adc_res=[max(widths)] * count,
        adc_zero=[0] * count,
        init_value=[int(digital(index, slice(0, 1))[0, 0]) for index in range(count)],
        checksum=((sums + 2**15) % 2**16 - 2**15).tolist(),
        block_size=[0] * count,
        sig_name=[" ".join(c.name.split()) for c in channels],
    )
    # Not wrheader, which refuses two leads of one name although WFDB and its readers allow them.
    header.wr_header_file(*header.get_write_fields(), str(path.parent))


def _stem(path: Path) -> str:
    return str(path.absolute().with_suffix(""))


def _header(path: Path) -> Any:
    try:
        header = wfdb.rdheader(_stem(path))
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path.name} is not a WFDB header: {error}") from error
    single = isinstance(header, wfdb.Record)
    if not header.n_sig or (single and len(header.file_name or ()) != header.n_sig):
        raise ValueError(f"{path.name} describes no signals, or fewer than it announces")
    return header


def _segments(path: Path, header: Any) -> list[Path]:
    if path.stem in header.seg_name:
        raise ValueError(f"{path.name} names itself as one of its segments")
    return [path.with_name(f"{name}.hea") for name in header.seg_name if name != "~"]


def _check_length(path: Path, header: Any) -> None:
    bits: dict[str, float] = defaultdict(float)
    for name, fmt, count in zip(header.file_name, header.fmt, header.samps_per_frame, strict=True):
        if name != "~" and not path.with_name(name).is_file():
            raise ValueError(f"its signal file {name} is missing")
        if name != "~":
            # FLAC packs a constant stretch at most some thousand times.
            bits[name] += (count or 1) * (1e-3 if fmt in COMPRESSED else BITS.get(fmt, 16))
    for name, per_frame in bits.items():
        offset = header.byte_offset[header.file_name.index(name)] or 0
        held = int((path.with_name(name).stat().st_size - offset) * 8 / per_frame + 1e-6)
        if (header.sig_len or 0) > held:
            raise ValueError(f"its header claims {header.sig_len:,} samples; {name} holds {held:,}")


def _channel(record: Any, index: int, samples: np.ndarray) -> Channel:
    exact = record.adc_gain is not None and record.baseline is not None
    return Channel(
        record.sig_name[index] or "",
        samples,
        float(record.fs * record.samps_per_frame[index]),
        record.units[index] if record.units else "",
        (record.adc_gain[index], record.baseline[index]) if exact else None,
    )


def _quantisation(channel: Channel) -> tuple[float, int, int]:
    """Gain, baseline and bits: the channel's own if it has them, else as fine as 16 bits allow."""
    low, high = extent(channel.samples)
    if channel.quantisation:
        gain, baseline = channel.quantisation
        reach = max(abs(low * gain + baseline), abs(high * gain + baseline))
        if gain > 0 and abs(baseline - round(baseline)) < 1e-6 and reach < 2**31:
            return gain, round(baseline), 16 if reach < 2**15 - 0.5 else 32
    gain = 2.0 ** math.floor(math.log2(32000 / (max(-low, high) or 1)))
    return gain, 0, 16
