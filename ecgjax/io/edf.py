"""EDF and EDF+. EDF has no missing value, so a gap is stored as zeros under an annotation."""

import math
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from ecgjax.io import rates
from ecgjax.io.recording import Annotation, Channel, Recording, allocate, check_size, extent, spans

GAP = "missing in signal {}"
LOWEST, HIGHEST = -(2**15), 2**15 - 1


def read(path: Path, fs: float | None) -> Recording:
    _check_length(path)
    edf = edfio.read_edf(path, lazy_load_data=True, header_encoding="latin-1")
    if edf.signals and edf.reserved.startswith("EDF+D") and not edf.is_continuous:
        raise ValueError("it is discontinuous (EDF+D); split it into its continuous parts")
    channels = [_channel(signal, edf.num_data_records) for signal in edf.signals]
    gaps, annotations = {GAP.format(i): channel for i, channel in enumerate(channels)}, []
    for onset, duration, text in edf.annotations:
        if (channel := gaps.get(text)) and duration:
            channel.samples[round(onset * channel.fs) : round((onset + duration) * channel.fs)] = (
                np.nan
            )
        else:
            annotations.append(Annotation(onset, duration, text))
    date = None
    with suppress(ValueError):  # anonymised
        date = edf.startdate
    extras = {"edf": edf}
    return Recording(tuple(channels), (), date, edf.starttime, tuple(annotations), extras)


def write(recording: Recording, path: Path) -> None:
    channels, source = recording.channels, recording.extras.get("edf")
    frame_rate, per_frame = rates.frames([channel.fs for channel in channels])
    seconds = getattr(source, "data_record_duration", 1)
    frames = max(round(frame_rate * seconds), 1)  # in a data record
    seconds = float(f"{frames / frame_rate:.9f}"[:8])
    records = max(
        math.ceil(len(c.samples) / n / frames) for c, n in zip(channels, per_frame, strict=True)
    )
    originals = {signal.label: signal for signal in getattr(source, "signals", ())}
    signals, annotations = [], [edfio.EdfAnnotation(*note) for note in recording.annotations]
    for index, (channel, count) in enumerate(zip(channels, per_frame, strict=True)):
        fs, original = count * frames / seconds, originals.get(channel.name)
        signal, gaps = _signal(channel, fs, records * count * frames, original)
        signals.append(signal)
        annotations += [
            edfio.EdfAnnotation(a / fs, (b - a) / fs, GAP.format(index)) for a, b in gaps
        ]
    plus = annotations or (recording.start_time and recording.start_time.microsecond)
    edf = edfio.Edf(
        signals,
        starttime=recording.start_time,
        data_record_duration=seconds,
        annotations=annotations if plus or (source and source.reserved) else None,
    )
    if recording.start_date and 1985 <= recording.start_date.year <= 2084:
        edf.startdate = recording.start_date
    if isinstance(source, edfio.Edf):
        edf.local_patient_identification = _ascii(source.local_patient_identification, 80)
        edf.local_recording_identification = _ascii(source.local_recording_identification, 80)
    edf.write(path)


def _check_length(path: Path) -> None:
    with path.open("rb") as file:
        try:
            head = file.read(256)
            records, count = int(head[236:244]), int(head[252:256])
            file.seek(256 + 216 * count)
            per_record = sum(int(file.read(8)) for _ in range(count))
        except (ValueError, OSError):
            raise ValueError("it does not begin with a whole EDF header") from None
    held = (path.stat().st_size - 256 * (count + 1)) // max(2 * per_record, 1)
    if records > held:
        raise ValueError(f"its header claims {records:,} data records; the file holds {held:,}")
    check_size(held * per_record)


def _channel(signal: Any, records: int) -> Channel:
    fs = signal.sampling_frequency
    samples = allocate(records * signal.samples_per_data_record)
    for span in spans(len(samples)):
        samples[span] = signal.get_data_slice(span.start / fs, span.stop / fs)
    return Channel(signal.label, samples, fs, signal.physical_dimension, _calibration(signal))


def _calibration(signal: Any) -> tuple[float, float]:
    gain = (signal.digital_max - signal.digital_min) / (
        signal.physical_max - signal.physical_min or 1
    )
    return gain, signal.digital_min - gain * signal.physical_min


def _signal(channel: Channel, fs: float, length: int, original: Any) -> tuple[Any, np.ndarray]:
    """The signal, padded to `length`, and the start and stop of each of its gaps."""
    if original is not None and channel.quantisation == _calibration(original):
        physical, digital = original.physical_range, original.digital_range
    else:
        low, high = extent(channel.samples)
        reach = max(-low, high) or 1
        if not 1e-4 < reach < 1e6:
            raise ValueError(f"EDF cannot state a range of {reach:g}; use --format wfdb")
        reach = float(f"{reach * 1.06:.2g}")
        physical, digital = (-reach, reach), (-HIGHEST, HIGHEST)
    gain = (digital[1] - digital[0]) / (physical[1] - physical[0] or 1)
    values, missing = np.zeros(length, np.int16), np.ones(length, bool)
    for span in spans(len(channel.samples)):
        missing[span] = ~np.isfinite(channel.samples[span])
        part = np.where(missing[span], 0, channel.samples[span])
        values[span] = np.clip(np.round((part - physical[0]) * gain + digital[0]), LOWEST, HIGHEST)
    signal = edfio.EdfSignal.from_digital(
        values,
        fs,
        label=_ascii(channel.name, 16),
        transducer_type=_ascii(getattr(original, "transducer_type", ""), 80),
        physical_dimension=_ascii(channel.unit, 8),
        physical_range=tuple(physical),
        digital_range=tuple(digital),
        prefiltering=_ascii(getattr(original, "prefiltering", ""), 80),
    )
    return signal, np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)


def _ascii(text: str, width: int) -> str:
    plain = unicodedata.normalize("NFKD", re.sub("[µμ]", "u", text))
    return plain.encode("ascii", "ignore").decode()[:width]
