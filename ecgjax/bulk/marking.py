"""The marks and amplitudes of a recording of any length, in bounded memory."""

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
from ecgjax.bulk import guard
from ecgjax.bulk.recordings import blocks_of, by_rate
from ecgjax.io.leads import Selection
from ecgjax.io.recording import Recording
from ecgjax.methods.status import Status
from ecgjax.windows import SAME_BEAT_SECONDS

STEP_RATE = 4  # values a second that are kept of the quality
PLACES = [field.name for field in dataclasses.fields(Waves)][:9]  # in order of time


class Marked(NamedTuple):
    """The leads of one heart."""

    waves: Waves  # of NumPy arrays, with no unused slots
    readings: Readings  # of the same beats, in each lead's own unit
    trust: Float[np.ndarray, " steps"]  # the leads' mean quality, in steps of `stride` samples
    legible: Bool[np.ndarray, " steps"]  # whether some lead can be read throughout the step
    recorded: tuple[int, int]  # the samples from and up to which it is no padding
    length: int
    time_scale: float
    has_heart: bool
    leads_differ: bool  # whether they do not share their beats
    is_apart: bool = False  # whether this lead was taken from leads that differ

    @property
    def fs(self) -> float:
        return self.waves._fs

    @property
    def stride(self) -> int:
        return _stride(self.fs, self.time_scale)

    @property
    def marks(self) -> Float[np.ndarray, "leads beats 9"]:
        return np.stack([getattr(self.waves, name) for name in PLACES], -1)

    def between(self, start: float, stop: float) -> tuple[Waves, Readings]:
        """The beats of these samples, as if nothing else had been recorded."""
        own = slice(*np.searchsorted(self.waves.beat, [start, stop]))
        length = np.ptp(np.clip([start, stop], *self.recorded), keepdims=True)
        found, readings = _some(self.waves, self.readings, own)
        return dataclasses.replace(found, _recorded=length), readings

    def unreadable(self) -> Float[np.ndarray, "spans 2"]:
        """In samples. Padding is not among them."""
        spans = np.clip(self.stride * runs(~self.legible), *self.recorded)
        # The one or two steps beside the padding are not legible throughout.
        at_an_end = np.isin(spans, self.recorded).any(-1)
        return spans[np.diff(spans)[:, 0] > 2 * self.stride * at_an_end]


def runs(mask: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "runs 2"]:
    """From and up to where it is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _stride(fs: float, time_scale: float) -> int:
    return max(round(fs / time_scale / STEP_RATE), 1)


def hearts_of(recording: Recording, selection: Selection) -> list[list[int]]:
    """The channels of each heart. Of leads at several rates, those of the highest stand for it."""
    if not selection.one_heart:
        return [[index] for index in selection.indices]
    return [max(by_rate(recording, selection).items())[1]]


def mark(
    recording: Recording, indices: list[int], options: Options, advance: Callable[[float], None]
) -> Marked:
    """`advance` sums to 1."""
    lead, last, has_heart = recording.channels[indices[0]], -math.inf, False
    parts, steps, ends, differing = [], [], [], []
    waves.check_rate(lead.fs, options)
    time_scale = arguments.time_scale_of(options.get("heart_rate", HUMAN_HEART_RATE))
    near, stride = SAME_BEAT_SECONDS * lead.fs / time_scale, _stride(lead.fs, time_scale)
    for block in blocks_of(recording, Selection(indices, True, ""), "bank", options):
        (found, readings), kept = measurements.of_beats(block.job), block.kept
        start = kept.start - block.inner.start
        at = found.waves.beat.astype(float) + start
        # Two blocks may put a beat at their joint on either side of it.
        own = (at >= kept.start - near) & (at < kept.stop) & (at > last + near)
        last = at[own].max(initial=last)
        marks, readings = _some(found.waves, readings, own)
        parts.append((_moved(marks, start), readings))
        firsts = np.arange(block.inner.start + -kept.start % stride, block.inner.stop, stride)
        trust = block.job.layout.from_rows(found.trust)
        has_heart |= guard.has_heart(trust)
        differing.append(_leads_differ(found.status))
        steps.append(_in_steps(trust, found.legible[0], firsts, stride))
        if length := int(found.waves._recorded[0]):
            ends += [start + int(found.start[0]), start + int(found.start[0]) + length]
        advance((kept.stop - kept.start) / len(lead.samples))
    (marks, readings), (trust, legible) = (jax.tree.map(_concatenated, *x) for x in (parts, steps))
    recorded = min(ends, default=0), min(max(ends, default=0), len(lead.samples))
    facts = recorded, len(lead.samples), time_scale, has_heart, any(differing)
    return Marked(marks, readings, trust, legible, *facts)


def mark_each(job: Job) -> Iterator[Marked]:
    """For signals of records by leads by time."""
    found, readings = measurements.of_beats(job)
    length, time_scale = job.layout.windows.samples, job.plan.grid.time_scale
    trust, stride = job.layout.from_rows(found.trust), _stride(job.fs, time_scale)
    for index, start in enumerate(map(int, found.start)):
        own, read = jax.tree.map(itemgetter(index), (found.waves, readings))
        steps = _in_steps(trust[index], found.legible[index], np.arange(0, length, stride), stride)
        recorded = start, start + int(own._recorded[0])
        has_heart, differ = guard.has_heart(trust[index]), _leads_differ(found.status[index])
        own, read = _some(own, read, own.kind >= 0)
        yield Marked(own, read, steps[0], steps[1], recorded, length, time_scale, has_heart, differ)


def _leads_differ(status: Int[Array, " leads"]) -> bool:
    return bool(np.any(np.asarray(status) == Status.UNSHARED_BEATS))


def _in_steps(
    trust: Float[Array, "leads n"], legible: Bool[Array, " n"], firsts: np.ndarray, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean quality of the steps that start at these samples, and whether they are legible."""
    index = np.minimum(firsts[:, None] + np.arange(stride), legible.size - 1)
    return np.asarray(trust).mean(0)[index].mean(-1), np.asarray(legible)[index].all(-1)


def _some(found: Waves, readings: Readings, beats: np.ndarray | slice) -> tuple[Waves, Readings]:
    names = *PLACES, "beat", "kind", "_fraction", "_rr"
    chosen = {name: getattr(found, name)[..., beats] for name in names}
    return dataclasses.replace(found, **chosen), jax.tree.map(lambda x: x[..., beats], readings)


def _moved(found: Waves, samples: int) -> Waves:
    """In float64, which counts the samples of any recording."""
    places = {name: getattr(found, name).astype(float) + samples for name in PLACES}
    beat = waves.r_peaks(found).astype(float) + samples + found._fraction
    return dataclasses.replace(found, beat=beat, **places)


def _concatenated(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, -1)
