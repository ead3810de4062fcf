"""Writing a WFDB record of one segment."""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Int

from ecgjax.io import rates
from ecgjax.io.recording import BLOCK, Annotation, Channel, Recording, extent, spans

NOTES = ".note"  # the extension of the annotation file for a recording's annotations
# Annotation type codes, which occupy the top 6 bits of a 16-bit word.
NOTE, SKIP, NUM, CHN, AUX = (code << 10 for code in (22, 59, 60, 62, 63))
NUMBERS = 128  # distinct values of an annotation's `num` field, from 0


def write(recording: Recording, path: Path) -> None:
    if not re.fullmatch(r"[-\w]+", path.stem, re.ASCII):
        raise ValueError(f"a WFDB name has only letters, digits, - and _, unlike {path.stem!r}")
    channels = recording.channels
    # Annotation files count in frames, so a record that was read from WFDB keeps its frame rate.
    own = [recording.extras.get("frame_rate", channels[0].fs)]
    frame_rate, (_, *per_frame) = rates.frames([*own, *(channel.fs for channel in channels)])
    frames = max(math.ceil(len(c.samples) / n) for c, n in zip(channels, per_frame, strict=True))
    filtered = recording.extras.get("filtered", ())
    scales = (_quantisation(channel, i in filtered) for i, channel in enumerate(channels))
    gains, baselines, widths = zip(*scales, strict=True)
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
    first = f"{path.stem} {count} {_number(frame_rate)} {frames}"
    if recording.start_time:
        first += f" {recording.start_time.replace(tzinfo=None).isoformat()}"
        first += (
            f" {day.day:02}/{day.month:02}/{day.year:04}" if (day := recording.start_date) else ""
        )
    lines, bits = [first], max(widths)
    for i, channel in enumerate(channels):
        unit = re.sub(r"\s", "_", re.sub("[µμ]", "u", channel.unit)) or "NU"
        storage = f"{path.stem}.dat {bits}{f'x{per_frame[i]}' * (per_frame[i] > 1)}"
        checks = f"{digital(i, slice(0, 1))[0, 0]} {(sums[i] + 2**15) % 2**16 - 2**15}"
        scale = f"{_number(gains[i])}({baselines[i]})/{unit}"
        lines.append(f"{storage} {scale} {bits} 0 {checks} 0 {' '.join(channel.name.split())}")
    # A table's preamble may name the patient, so it is not copied into another format.
    comments = (
        text for text in recording.comments if text not in recording.extras.get("preamble", ())
    )
    lines += [f"# {line}" for text in comments for line in text.splitlines()]
    path.write_text("\n".join([*lines, ""]), "utf-8", newline="\n")
    if recording.annotations:
        path.with_suffix(NOTES).write_bytes(_encode_notes(recording.annotations, frame_rate))


def _number(value: float) -> str:
    return np.format_float_positional(float(value), trim="-")


def ranks(samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Return, for each of these sorted annotations, how many earlier ones are at the same sample.

    WFDB allows only one annotation for each sample, number and channel, so the rank serves as the
    annotation's number.
    """
    return np.arange(len(samples)) - np.searchsorted(samples, samples)


def _encode_notes(annotations: tuple[Annotation, ...], frame_rate: float) -> bytes:
    """Encode the annotations as WFDB comments. These have no duration, so it joins the text."""
    notes, words, last = sorted(annotations, key=lambda note: note.onset), [], 0
    # Readers interpret a comment at frame 0 as a definition, so the earliest frame is 1.
    frames = [max(round(note.onset * frame_rate), 1) for note in notes]
    for (_, duration, text), frame, rank in zip(
        notes, frames, ranks(np.array(frames)), strict=True
    ):
        aux = (f"{text} (for {duration:g} s)" if duration else text).encode()[:254]
        aux = aux.decode(errors="ignore").encode()  # drop a character that the truncation split
        channel, number = divmod(rank, NUMBERS)
        fields = NOTE, NUM | number, CHN | channel, AUX | len(aux)
        words.append(struct.pack("<7H", SKIP, *divmod(frame - last, 1 << 16), *fields))
        words.append(aux + b"\0" * (len(aux) % 2))
        last = frame
    return b"".join([*words, b"\0\0"])


def _quantisation(channel: Channel, filtered: bool) -> tuple[float, int, int]:
    """Choose a channel's gain, baseline and number of bits.

    The samples are stored exactly if the channel's own quantisation fits in 32 bits, or if they
    have at most six decimals and fit. Otherwise the gain is the largest power of two that fits.
    """
    (low, high), samples = extent(channel.samples), channel.samples

    def parts() -> Iterator[np.ndarray]:
        return (x[np.isfinite(x)] for x in (samples[span] for span in spans(len(samples))))

    decimal = (
        (10.0**k, 0.0) for k in range(7) if all(np.array_equal(x.round(k), x) for x in parts())
    )
    for gain, baseline in filter(None, (channel.quantisation, next(decimal, None))):
        gain, baseline = abs(gain), baseline * np.sign(gain)
        peak = max(abs(low * gain + baseline), abs(high * gain + baseline))
        if abs(baseline - round(baseline)) < 1e-6 and peak < 2**31 - 1:
            return gain, round(baseline), 16 if peak < 2**15 - 0.5 else 32
    # 16 bits suffice for a filtered channel, unless a large transient artefact is 1000 times its
    # typical amplitude or more.
    peak, medians = max(-low, high) or 1, [np.median(np.abs(x)) for x in parts() if x.size]
    bits = 16 if filtered and peak < 1000 * max(medians, default=peak) else 32
    return 2.0 ** math.floor(math.log2(0.97 * 2 ** (bits - 1) / peak)), 0, bits
