"""Clean clips and recorded noise, from folders of recordings."""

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
    """What `load_clips` returns.

    Attributes:
        signal: (clips, samples), or (clips, leads, samples). In mV where the unit is known.
        fs: The sampling rate in Hz.
        names: The record that each clip is from.
        leads: The names of the leads on axis 1, or None if there is no such axis.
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
    """Cut recordings into clips that serve as the clean references of a sweep.

    A clip keeps what lies above 0.5 Hz. Clips with a missing sample or a flat lead are left out,
    and a warning names a recording that has no others.

    Args:
        folder: A folder of recordings in any format that `ecgjax.io` reads, or one recording.
        seconds: The length of a clip.
        leads: A lead's name, a list of names for an axis of leads in that order, or "all" for
            every ECG lead. By default, each recording's first ECG lead.
        clips: The most to take from each recording, from its start. By default, all.
        fs: The sampling rate in Hz, for files that do not state it.
        resample_to: The rate in Hz to bring all recordings to. It is needed if theirs differ.

    Returns:
        `Clips`, with `.signal`, `.fs`, `.names` and `.leads`.
    """
    from ecgjax.bulk import tasks

    cutting = Cutting(seconds, leads, clips, fs, resample_to)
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
    """Read the noises of the MIT-BIH Noise Stress Test Database, for `sweep(recorded=)`.

    Args:
        folder: It holds one or more of the records `ma`, `em` and `bw`.
        fs: The rate in Hz to resample them to.

    Returns:
        The second half of each, by name. The shipped weights were fitted to the first halves.
    """
    if not 0 < fs < math.inf:
        raise ValueError(f"fs must be a sampling rate in Hz, not {fs}")
    headers = {kind: Path(folder, f"{kind}.hea") for kind in sources.RECORDED}
    if not (present := {kind: path for kind, path in headers.items() if path.exists()}):
        raise FileNotFoundError(f"{folder} holds none of NSTDB's records {', '.join(headers)}")
    return {kind: sources.recorded_noise(io.read(path), fs) for kind, path in present.items()}


@dataclass(frozen=True)
class Cutting:
    """How recordings become clips. The fields are the arguments of `load_clips`."""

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

    def of(self, path: Path, name: str, tell: Callable[[str], None]) -> Clips:
        """The clips of one recording, which may be none. `tell` hears of what was in doubt."""
        channels = self._channels(path, tell)
        fs, length = channels[0].fs, max(round(self.seconds * channels[0].fs), 1)
        starts = range(0, len(channels[0].samples) - length + 1, length)
        cut = (np.stack([x.samples[i : i + length] for x in channels]) for i in starts)
        whole = (clip for clip in cut if np.isfinite(clip).all() and np.ptp(clip, axis=-1).all())
        signal = np.reshape([*islice(whole, self.clips)], (-1, len(channels), length))
        if len(signal):
            factors = np.c_[[units.to_millivolts(channel.unit) for channel in channels]]
            signal = self._resampled(sources.without_wander(factors * signal, fs), fs)
        rate, names = self.resample_to or fs, [name] * len(signal)
        if self.has_lead_axis:
            return Clips(signal, rate, names, [channel.name for channel in channels])
        return Clips(signal[:, 0], rate, names, None)

    def _channels(self, path: Path, tell: Callable[[str], None]) -> list[Channel]:
        from ecgjax.bulk import tasks

        named = [self.leads] if isinstance(self.leads, str) else self.leads
        named = [] if named is None or [*named] == [ALL_LEADS] else [*named]
        recording, selection = tasks.open_ecg(path, self.fs, named, tell)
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


def kind_of(clips: Clips) -> tuple[float, tuple[str, ...]]:
    """What clips must share to be in one batch."""
    return clips.fs, tuple(name.lower() for name in clips.leads or ())


def joined(parts: Sequence[Clips]) -> Clips:
    first = parts[0]
    for part in parts:
        both = f"{first.names[0]} and {part.names[0]}"
        if part.fs != first.fs:
            raise ValueError(
                f"{both} are at {first.fs:g} and {part.fs:g} Hz; choose a rate with resample_to="
            )
        if kind_of(part) != kind_of(first):
            raise ValueError(
                f"{both} have the leads {first.leads} and {part.leads}; name some that all have"
            )
    names = [name for part in parts for name in part.names]
    return Clips(np.concatenate([part.signal for part in parts]), first.fs, names, first.leads)
