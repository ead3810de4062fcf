"""Wave delineation and amplitude measurement for recordings of any length, in bounded memory."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecgjax.api import arguments
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.jobs import Job
from ecgjax.api.measuring import measurements, waves
from ecgjax.api.measuring.amplitudes import Readings
from ecgjax.api.measuring.waves import Waves
from ecgjax.bulk import heart_check
from ecgjax.bulk.recordings import blocks_of, by_rate
from ecgjax.io.leads import Selection
from ecgjax.io.recording import Recording
from ecgjax.methods.status import Status
from ecgjax.windows import SAME_BEAT_SECONDS

STEP_RATE = 4  # Hz; the rate at which quality and legibility are stored
MARK_NAMES = [field.name for field in dataclasses.fields(Waves)][:9]  # in time order


class MarkedRecord(NamedTuple):
    """The wave marks, amplitudes and quality of one record: a set of leads that share their beats.

    Quality and legibility are stored for each step of `stride` samples, to save memory.
    """

    waves: Waves  # NumPy arrays with one entry for each beat, and no padding
    readings: Readings  # the amplitudes of the same beats, in each lead's own unit
    quality: Float[np.ndarray, " steps"]  # the mean over the leads and the step
    legible: Bool[np.ndarray, " steps"]  # whether some lead can be read throughout the step
    recorded: tuple[int, int]  # the start and the exclusive end of the samples that are not padding
    length: int  # in samples, with any padding
    time_scale: float  # how many times faster than a human's the heart is assumed to beat
    has_heart: bool  # whether the quality indicates an ECG anywhere
    leads_differ: bool  # whether the leads turned out not to share their beats
    is_separated: bool = False  # whether this is one lead of such a set, measured alone

    @property
    def fs(self) -> float:
        return self.waves._fs

    @property
    def stride(self) -> int:
        """The number of samples in a step of `quality` and `legible`."""
        return _stride(self.fs, self.time_scale)

    @property
    def marks(self) -> Float[np.ndarray, "leads beats 9"]:
        """The onset, peak and end of P, QRS and T, in samples. NaN where a wave is absent."""
        return np.stack([getattr(self.waves, name) for name in MARK_NAMES], -1)

    def between(self, start: float, stop: float) -> tuple[Waves, Readings]:
        """Return the beats from sample `start` up to `stop`, as a record of that length."""
        own = slice(*np.searchsorted(self.waves.beat, [start, stop]))
        length = np.ptp(np.clip([start, stop], *self.recorded), keepdims=True)
        found, readings = _select_beats(self.waves, self.readings, own)
        return dataclasses.replace(found, _recorded=length), readings

    def unreadable(self) -> Float[np.ndarray, "spans 2"]:
        """Return the spans, in samples, where no lead can be read. Padding is excluded."""
        spans = np.clip(self.stride * true_runs(~self.legible), *self.recorded)
        # Up to two steps next to the padding are illegible only because of it, so a span at
        # either end must be longer than that.
        at_an_end = np.isin(spans, self.recorded).any(-1)
        return spans[np.diff(spans)[:, 0] > 2 * self.stride * at_an_end]


def true_runs(mask: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "runs 2"]:
    """Return the start and the exclusive end of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _stride(fs: float, time_scale: float) -> int:
    return max(round(fs / time_scale / STEP_RATE), 1)


def channel_groups(recording: Recording, selection: Selection) -> list[list[int]]:
    """Return the channel indices of each group that is measured as one record.

    Independent signals form a group each. Leads of one heart form one group, which has only those
    at the highest sampling rate.
    """
    if not selection.one_heart:
        return [[index] for index in selection.indices]
    return [max(by_rate(recording, selection).items())[1]]


def mark(
    recording: Recording, indices: list[int], options: Options, advance: Callable[[float], None]
) -> MarkedRecord:
    """Delineate and measure the channels `indices` as one record, block by block.

    `advance` is called with increments of progress that sum to 1.
    """
    lead, last, has_heart = recording.channels[indices[0]], -math.inf, False
    parts, steps, ends, differing = [], [], [], []
    waves.check_rate(lead.fs, options)
    time_scale = arguments.time_scale_of(options.get("heart_rate", HUMAN_HEART_RATE))
    tolerance, stride = SAME_BEAT_SECONDS * lead.fs / time_scale, _stride(lead.fs, time_scale)
    for block in blocks_of(recording, Selection(indices, True, ""), "bank", options):
        (found, readings), kept = measurements.of_beats(block.job), block.kept
        start = kept.start - block.inner.start
        at = found.waves.beat.astype(float) + start
        # Two blocks may place a beat near their boundary on different sides of it. Accept beats
        # slightly before the boundary too, unless the previous block has already kept them.
        own = (at >= kept.start - tolerance) & (at < kept.stop) & (at > last + tolerance)
        last = at[own].max(initial=last)
        marks, readings = _select_beats(found.waves, readings, own)
        parts.append((_shifted(marks, start), readings))
        step_starts = np.arange(block.inner.start + -kept.start % stride, block.inner.stop, stride)
        quality = block.job.layout.from_rows(found.trust)
        has_heart |= heart_check.has_heart(quality)
        differing.append(_leads_differ(found.status))
        steps.append(_per_step(quality, found.legible[0], step_starts, stride))
        if length := int(found.waves._recorded[0]):
            ends += [start + int(found.start[0]), start + int(found.start[0]) + length]
        advance((kept.stop - kept.start) / len(lead.samples))
    marks, readings = jax.tree.map(_concatenated, *parts)
    quality, legible = jax.tree.map(_concatenated, *steps)
    recorded = min(ends, default=0), min(max(ends, default=0), len(lead.samples))
    other_fields = recorded, len(lead.samples), time_scale, has_heart, any(differing)
    return MarkedRecord(marks, readings, quality, legible, *other_fields)


def mark_each(job: Job) -> Iterator[MarkedRecord]:
    """Delineate and measure each record of a job whose signals are (records, leads, time)."""
    found, readings = measurements.of_beats(job)
    length, time_scale = job.layout.windows.samples, job.plan.grid.time_scale
    quality, stride = job.layout.from_rows(found.trust), _stride(job.fs, time_scale)
    for index, start in enumerate(map(int, found.start)):
        own, read = jax.tree.map(itemgetter(index), (found.waves, readings))
        step_starts = np.arange(0, length, stride)
        steps = _per_step(quality[index], found.legible[index], step_starts, stride)
        recorded = start, start + int(own._recorded[0])
        has_heart = heart_check.has_heart(quality[index])
        differ = _leads_differ(found.status[index])
        own, read = _select_beats(own, read, own.kind >= 0)
        yield MarkedRecord(own, read, *steps, recorded, length, time_scale, has_heart, differ)


def _leads_differ(status: Int[Array, " leads"]) -> bool:
    return bool(np.any(np.asarray(status) == Status.UNSHARED_BEATS))


def _per_step(
    quality: Float[Array, "leads n"],
    legible: Bool[Array, " n"],
    step_starts: np.ndarray,
    stride: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean quality of each step, and whether all its samples are legible."""
    index = np.minimum(step_starts[:, None] + np.arange(stride), legible.size - 1)
    return np.asarray(quality).mean(0)[index].mean(-1), np.asarray(legible)[index].all(-1)


def _select_beats(
    found: Waves, readings: Readings, beats: np.ndarray | slice
) -> tuple[Waves, Readings]:
    """Return the marks and readings of the beats that a mask or a slice selects."""
    names = *MARK_NAMES, "beat", "kind", "_fraction", "_rr"
    chosen = {name: getattr(found, name)[..., beats] for name in names}
    return dataclasses.replace(found, **chosen), jax.tree.map(lambda x: x[..., beats], readings)


def _shifted(found: Waves, samples: int) -> Waves:
    """Shift all positions by `samples`, in float64 to stay exact in a long recording."""
    positions = {name: getattr(found, name).astype(float) + samples for name in MARK_NAMES}
    beat = waves.r_peaks(found).astype(float) + samples + found._fraction
    return dataclasses.replace(found, beat=beat, **positions)


def _concatenated(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, -1)
