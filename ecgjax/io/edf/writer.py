"""Writing EDF, or EDF+ where there are annotations or gaps."""

import math
import re
import warnings
from pathlib import Path

import edfio
import numpy as np
from anyascii import anyascii

from ecgjax.io import rates
from ecgjax.io.edf.reader import GAP, WIDTHS, Header, Signal
from ecgjax.io.recording import Channel, Recording, extent, spans

LOWEST, HIGHEST = -(2**15), 2**15 - 1  # the range of EDF's 16-bit samples


def write(recording: Recording, path: Path) -> None:
    channels = recording.channels
    source: Header | None = recording.extras.get("edf")
    frame_rate, per_frame = rates.frames([channel.fs for channel in channels])
    seconds = _record_duration(frame_rate, source.seconds if source else 1)
    counts = [n * round(frame_rate * seconds) for n in per_frame]
    records = max(math.ceil(len(c.samples) / n) for c, n in zip(channels, counts, strict=True))
    originals = source.signals if source else []
    signals, fields = [], []
    annotations = [edfio.EdfAnnotation(*note) for note in recording.annotations]
    for index, (channel, count) in enumerate(zip(channels, counts, strict=True)):
        fields.append(_fields(channel, [s for s in originals if s.label == channel.name]))
        values, gaps = _quantise(channel, fields[-1], records * count)
        fs = count / seconds
        label, transducer, unit, *_, prefiltering = map(_ascii, fields[-1][:8], WIDTHS)
        signals.append(
            edfio.EdfSignal.from_digital(
                values,
                fs,
                label=label,
                transducer_type=transducer,
                physical_dimension=unit,
                prefiltering=prefiltering,
            )
        )
        annotations += [
            edfio.EdfAnnotation(a / fs, (b - a) / fs, GAP.format(index)) for a, b in gaps
        ]
    plus = annotations or (recording.start_time and recording.start_time.microsecond)
    edf = edfio.Edf(
        signals,
        starttime=recording.start_time,
        data_record_duration=seconds,
        annotations=annotations if plus or (source and source.is_plus) else None,
    )
    if recording.start_date and 1985 <= recording.start_date.year <= 2084:
        edf.recording = edfio.Recording(startdate=recording.start_date)
    if source:
        patient, recording_id = source.patient, source.recording
        if plus and not source.is_plus:  # free text goes after the subfields that EDF+ requires
            if not re.match(r"\S+ [MFX] (X|\d\d-[A-Z]{3}-\d{4}) \S", patient):
                patient = f"X X X X {patient}"
            if not re.match(r"Startdate (\S+ ){3}\S", recording_id):
                recording_id = f"{edf.local_recording_identification} {recording_id}"
        edf.local_patient_identification = _ascii(patient, 80)
        edf.local_recording_identification = _ascii(recording_id, 80)
    _write_checked(edf, path)
    _overwrite_ranges(path, fields)
    _warn_of_changes(fields, source)


def _write_checked(edf: edfio.Edf, path: Path) -> None:
    """Write the file, and check its size.

    edfio writes with NumPy's `tofile`, which raises no error if the disk fills at the very end.
    """
    cause = "its output could not be written: the disk is full, or the file too large"
    try:
        edf.write(path)
    except OSError as error:
        raise OSError(cause) if error.errno is None else error from None
    with path.open("rb") as file:
        count = int(file.read(256)[252:])
        file.seek(256 + count * sum(WIDTHS[:8]))
        samples_in_record = sum(int(file.read(8)) for _ in range(count))
    if path.stat().st_size < 256 * (1 + count) + 2 * samples_in_record * edf.num_data_records:
        raise OSError(cause)


def _record_duration(rate: float, preferred: float) -> float:
    """Choose the duration in seconds of a data record, which must hold a whole number of frames.

    `rate` is the frame rate. The candidates are `preferred`, then whole seconds, and then multiples
    of 1/64 s, whose sums are exact in floating point.
    """
    choices = np.r_[preferred or 1, 1:61, np.arange(1, 640) / 64]
    error = np.abs(np.round(choices * rate) / (choices * rate) - 1)
    return float(choices[np.maximum(error, 1e-12).argmin()])


def _fields(channel: Channel, originals: list[Signal]) -> Signal:
    """Return a channel's header fields, with ranges that keep its quantisation if that fits.

    `originals` are the signals of the input's header that have the channel's name.
    """
    for original in originals:
        if channel.quantisation and original.calibration == channel.quantisation:
            return original._replace(unit=channel.unit)
    fields = (originals or [Signal(*[""] * 10)])[0]._replace(label=channel.name, unit=channel.unit)

    def with_ranges(low: float, high: float, first: int, last: int) -> Signal:
        return Signal(*fields[:3], *map(_number, (low, high)), str(first), str(last), *fields[7:])  # type: ignore[call-arg]

    ends = np.array(extent(channel.samples))
    if channel.quantisation:
        gain, baseline = channel.quantisation
        integers = np.round(ends * gain + baseline)
        for first, last in ((LOWEST, HIGHEST), *((-n, n) for n in (32000, 30000, 20000, 10000))):
            exact = with_ranges((first - baseline) / gain, (last - baseline) / gain, first, last)
            fits = first <= integers.min() and integers.max() <= last
            if fits and np.allclose(exact.calibration or 0, (gain, baseline), 1e-12, 1e-9):
                return exact
    limit = float(f"{(np.abs(ends).max() or 1) * 1.06:.2g}")
    return with_ranges(-limit, limit, -HIGHEST, HIGHEST)


def _number(value: float) -> str:
    """Format a number as precisely as a field of eight characters allows."""
    return next(text for digits in range(8, 0, -1) if len(text := f"{value:.{digits}g}") <= 8)


def _quantise(channel: Channel, fields: Signal, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples as integers padded to `length`, and the start and stop of each gap."""
    gain, baseline = fields.calibration or (1, 0)
    values, missing = np.zeros(length, np.int16), np.ones(length, bool)
    for span in spans(len(channel.samples)):
        missing[span] = ~np.isfinite(channel.samples[span])
        part = np.where(missing[span], 0, channel.samples[span])
        values[span] = np.clip(np.round(part * gain + baseline), LOWEST, HIGHEST)
    return values, np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)


def _overwrite_ranges(path: Path, signals: list[Signal]) -> None:
    """Overwrite the physical and digital ranges in the header with their exact text.

    edfio would round them, and it rejects some ranges that EDF allows.
    """
    with path.open("r+b") as file:
        count = int(file.read(256)[252:])
        for field in range(3, 7):
            file.seek(256 + count * sum(WIDTHS[:field]))
            file.write("".join(_ascii(signal[field], 8).ljust(8) for signal in signals).encode())


def _ascii(text: str, width: int) -> str:
    """Transliterate a field to printable ASCII, as EDF requires, and truncate it to `width`."""
    return re.sub(r"[^ -~]", "", anyascii(_without_micro(text)))[:width]


def _without_micro(text: str) -> str:
    return re.sub("[µμ]", "u", text)


def _warn_of_changes(signals: list[Signal], source: Header | None) -> None:
    changes = [
        f"{text!r} as {written!r}"
        for signal in signals
        for text, width in zip(signal[:8], WIDTHS, strict=False)
        if (written := _ascii(text, width)) != _without_micro(text)
    ]
    if source and not (source.patient + source.recording).isascii():
        changes.append("the fields of the patient and the recording in ASCII")
    if changes:
        listed = ", ".join(dict.fromkeys(changes))
        warnings.warn(f"EDF's header has short fields of ASCII, so it holds {listed}", stacklevel=2)
