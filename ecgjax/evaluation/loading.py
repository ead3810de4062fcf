"""Loading clean clips and recorded noise from folders of recordings."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ecgjax import io
from ecgjax.evaluation import sources
from ecgjax.io import units
from ecgjax.io.recording import Channel

ALL_LEADS = "all"

Leads = str | Sequence[str] | None


@dataclass(frozen=True)
class Clips:
    """Clean clips of equal length, as `load_clips` returns them.

    Attributes:
        signal: The samples, of shape `(clips, samples)` or `(clips, leads, samples)`. They are in
            mV if the file states a unit of voltage.
        fs: The sampling rate in Hz.
        names: For each clip, the name of the recording that it was cut from.
        leads: The names of the leads on axis 1, or None if `signal` has no lead axis.
    """

    signal: Float[np.ndarray, "clips *leads n"]
    fs: float
    names: list[str]
    leads: list[str] | None


def load_clips(
    folder: str | os.PathLike[str],
    seconds: float = 10,
    *,
    leads: Leads = None,
    clips: int | None = None,
    fs: float | None = None,
    resample_to: float | None = None,
) -> Clips:
    """Cut recordings into consecutive clips that serve as the clean references of a sweep.

    Each clip is high-pass filtered at 0.5 Hz. A clip with a missing sample or a flat lead is
    skipped, and a warning names each recording that has no usable clip.

    Args:
        folder: A folder of recordings in any format that `ecgjax.io` reads, or one recording.
        seconds: The length of a clip in seconds.
        leads: The leads to read. By default, each recording's first ECG lead is read, and one name
            selects another lead. A list of names gives a lead axis in that order, and "all" gives
            a lead axis with every ECG lead.
        clips: The largest number of clips to take from each recording, counted from its start. By
            default, all are taken.
        fs: The sampling rate in Hz of files that do not state one.
        resample_to: The sampling rate in Hz to resample all clips to. It is required if the
            recordings have different sampling rates.

    Returns:
        The `Clips` of all the recordings.

    Raises:
        ValueError: If no recording has a usable clip, if a recording lacks a requested lead, or if
            the recordings' sampling rates or leads do not fit in one array.

    Examples:
        >>> import numpy as np
        >>> from ecgjax import evaluation, io
        >>> lead = np.asarray(evaluation.synthetic_ecg(0, 128, 30, count=4).signal[0])
        >>> io.write(io.Recording((io.Channel("II", lead, 128, "mV"),)), "subject.hea")
        >>> clips = evaluation.load_clips("subject.hea", seconds=10)
        >>> clips.signal.shape, clips.names
        ((3, 1280), ['subject', 'subject', 'subject'])
    """
    from ecgjax.bulk import tasks

    cutting = ClipSettings(seconds, leads, clips, fs, resample_to)
    paths, parts = tasks.find([Path(folder)]).names, list[Clips]()
    for path, name in zip(paths, tasks.labels(paths), strict=True):
        try:
            part = cutting.of(path, name, warnings.warn)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        if part.names:
            parts.append(part)
        else:
            warnings.warn(f"{path} has no whole clip of {seconds:g} s", stacklevel=2)
    if not parts:
        raise ValueError(f"{folder} has no whole clip of {seconds:g} s; ask for fewer seconds")
    return joined(parts)


def load_noise(
    folder: str | os.PathLike[str], fs: float
) -> dict[str, Float[np.ndarray, "channels n"]]:
    """Read the noise records of the MIT-BIH Noise Stress Test Database (NSTDB).

    Only the second half of each record is returned, since the shipped weights were trained on the
    first half. Pass the result to `sweep` as `recorded`.

    Args:
        folder: A folder with one or more of the WFDB records `ma` (muscle artefact), `em`
            (electrode motion) and `bw` (baseline wander).
        fs: The sampling rate in Hz to resample the noise to.

    Returns:
        A dict from the name of each record in the folder to an array of shape
        `(channels, samples)`.

    Raises:
        FileNotFoundError: If the folder holds none of the three records.
        ValueError: If `fs` is not a positive, finite number.

    Examples:
        >>> import numpy as np
        >>> from ecgjax import evaluation, io
        >>> samples = np.random.default_rng(0).normal(size=20 * 360)  # stands in for NSTDB's `ma`
        >>> io.write(io.Recording((io.Channel("noise", samples, 360, "mV"),)), "ma.hea")
        >>> evaluation.load_noise(".", 128)["ma"].shape
        (1, 1280)
    """
    if not 0 < fs < math.inf:
        raise ValueError(f"fs must be a sampling rate in Hz, not {fs}")
    headers = {kind: Path(folder, f"{kind}.hea") for kind in sources.RECORDED}
    if not (present := {kind: path for kind, path in headers.items() if path.exists()}):
        raise FileNotFoundError(f"{folder} holds none of NSTDB's records {', '.join(headers)}")
    return {kind: sources.recorded_noise(io.read(path), fs) for kind, path in present.items()}


@dataclass(frozen=True)
class ClipSettings:
    """Settings for cutting recordings into clips. The fields are the arguments of `load_clips`."""

    seconds: float
    leads: Leads
    clips: int | None
    fs: float | None
    resample_to: float | None = None

    def __post_init__(self) -> None:
        for name in ("seconds", "clips", "resample_to"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a positive number, not {value}")

    @property
    def has_lead_axis(self) -> bool:
        return self.leads == ALL_LEADS if isinstance(self.leads, str) else self.leads is not None

    def of(self, path: Path, name: str, warn: Callable[[str], None]) -> Clips:
        """Return the usable clips of one recording, of which there may be none.

        `warn` is called with each warning about how the file was read.
        """
        channels = self._channels(path, warn)
        fs, length = channels[0].fs, max(round(self.seconds * channels[0].fs), 1)
        starts = range(0, len(channels[0].samples) - length + 1, length)
        cut = (np.stack([x.samples[i : i + length] for x in channels]) for i in starts)
        usable = (clip for clip in cut if np.isfinite(clip).all() and np.ptp(clip, axis=-1).all())
        signal = np.reshape([*islice(usable, self.clips)], (-1, len(channels), length))
        if len(signal):
            factors = np.c_[[units.to_millivolts(channel.unit) for channel in channels]]
            signal = self._resampled(sources.without_wander(factors * signal, fs), fs)
        rate, names = self.resample_to or fs, [name] * len(signal)
        if self.has_lead_axis:
            return Clips(signal, rate, names, [channel.name for channel in channels])
        return Clips(signal[:, 0], rate, names, None)

    def _channels(self, path: Path, warn: Callable[[str], None]) -> list[Channel]:
        from ecgjax.bulk import tasks

        named = [self.leads] if isinstance(self.leads, str) else self.leads
        named = [] if named is None or [*named] == [ALL_LEADS] else [*named]
        recording, selection = tasks.open_ecg(path, self.fs, named, warn)
        in_order = [io.select_leads(recording, [name]).indices[0] for name in named]
        channels = [recording.channels[index] for index in in_order or selection.indices]
        channels = channels if self.has_lead_axis else channels[:1]
        if len({(channel.fs, len(channel.samples)) for channel in channels}) > 1:
            raise ValueError("its leads differ in rate or length; choose some that do not")
        return channels

    def _resampled(self, signal: Float[np.ndarray, "clips leads n"], fs: float) -> np.ndarray:
        if self.resample_to is None or self.resample_to == fs:
            return signal
        length = round(self.seconds * self.resample_to)
        signal = sources.resampled(signal, fs, self.resample_to)[..., :length]
        return np.pad(signal, ((0, 0), (0, 0), (0, length - signal.shape[-1])), "edge")


def batch_key(clips: Clips) -> tuple[float, tuple[str, ...]]:
    """Return the sampling rate and the lead names, which must match for clips to share a batch."""
    return clips.fs, tuple(name.lower() for name in clips.leads or ())


def joined(parts: Sequence[Clips]) -> Clips:
    """Concatenate sets of clips. They must have the same sampling rate and leads."""
    first = parts[0]
    for part in parts:
        both = f"{first.names[0]} and {part.names[0]}"
        if part.fs != first.fs:
            raise ValueError(
                f"{both} are at {first.fs:g} and {part.fs:g} Hz; choose a rate with resample_to="
            )
        if batch_key(part) != batch_key(first):
            raise ValueError(
                f"{both} have the leads {first.leads} and {part.leads}; name some that all have"
            )
    names = [name for part in parts for name in part.names]
    return Clips(np.concatenate([part.signal for part in parts]), first.fs, names, first.leads)
