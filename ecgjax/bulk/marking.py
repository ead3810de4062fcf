"""The marks and the intervals of a recording of any length, in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ecgjax.api import waves
from ecgjax.api.arguments import Job, Options
from ecgjax.api.waves import Waves
from ecgjax.api.windows import SAME_BEAT_SECONDS
from ecgjax.bulk.guard import TRUSTED_SECONDS
from ecgjax.bulk.recordings import blocks_of, by_rate
from ecgjax.io.leads import Selection
from ecgjax.io.recording import Recording
from ecgjax.pipeline.observing import LEAST_BEATS
from ecgjax.pipeline.quality import TRUSTED

HEADINGS = ["name", "start (s)", "beats", "heart rate (bpm)", "PR (ms)", "QRS (ms)", "QT (ms)"]
HEADINGS += ["QTc (ms)", "quality"]
QUALITY_RATE = 4  # values a second that are kept


class Marked(NamedTuple):
    """The leads of one heart."""

    waves: Waves  # of NumPy arrays, leads by beats
    peaks: Float[np.ndarray, " beats"]  # also of those that are not trusted
    trust: Float[np.ndarray, " n"]  # the leads' mean quality, every `stride` samples
    length: int

    @property
    def fs(self) -> float:
        return self.waves._fs

    @property
    def stride(self) -> int:
        return _stride(self.fs)

    @property
    def has_heart(self) -> bool:
        readable = np.sum(self.trust >= TRUSTED) / QUALITY_RATE
        beats = np.isfinite(self.waves.r).any(0).sum()
        return bool(readable >= TRUSTED_SECONDS or beats >= LEAST_BEATS)


def _stride(fs: float) -> int:
    return max(round(fs / QUALITY_RATE), 1)


def hearts_of(recording: Recording, selection: Selection) -> list[list[int]]:
    """The channels of each heart. Of leads at several rates, those of the highest stand for it."""
    if not selection.one_heart:
        return [[index] for index in selection.indices]
    return [max(by_rate(recording, selection).items())[1]]


def mark(
    recording: Recording, indices: list[int], options: Options, advance: Callable[[float], None]
) -> Marked:
    """`advance` sums to 1."""
    lead, parts, last = recording.channels[indices[0]], [], -math.inf
    waves.check_rate(lead.fs, options)
    near, stride = SAME_BEAT_SECONDS * lead.fs, _stride(lead.fs)
    for block in blocks_of(recording, Selection(indices, True, ""), "bank", options):
        found, (peaks,), trust = waves.delineate_job(block.job)
        start, kept = block.kept.start - block.inner.start, block.kept
        at = np.where(peaks < 0, np.nan, peaks + float(start))
        # Two blocks may put a beat at their joint on either side of it.
        own = (at >= kept.start - near) & (at < kept.stop) & (at > last + near)
        last = at[own].max(initial=last)
        trust = block.job.layout.from_rows(trust)[:, block.inner][:, -kept.start % stride :: stride]
        parts.append((_some(found, own, start), at[own], trust.mean(0)))
        advance((kept.stop - kept.start) / len(lead.samples))
    joined, beats, quality = jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)
    return Marked(joined, beats, quality, len(lead.samples))


def mark_each(job: Job) -> Iterator[Marked]:
    """For signals of records by leads by time."""
    found, peaks, trust = waves.delineate_job(job)
    trust = job.layout.from_rows(trust)[..., :: _stride(found._fs)].mean(1)
    for index, at in enumerate(peaks):
        own = _some(jax.tree.map(lambda x, index=index: x[index], found), at >= 0)
        yield Marked(own, at[at >= 0], np.asarray(trust[index]), job.layout.windows.samples)


def _some(found: Waves, beats: np.ndarray | slice, offset: int = 0) -> Waves:
    return jax.tree.map(lambda x: x[:, beats].astype(float) + offset, found)


def rows(marked: Marked, every: float | None) -> Iterator[list[str]]:
    """Under `HEADINGS`, but for the name. What could not be measured is empty."""
    width = every * marked.fs if every else marked.length
    for start in width * np.arange(math.ceil(marked.length / width - 1e-9)):
        span = np.array([start, start + width])
        found = _some(marked.waves, slice(*np.searchsorted(marked.peaks, span)))
        times, beats = waves.measure(found), np.isfinite(found.r).any(0).sum()
        first, last = np.minimum(span // marked.stride, marked.trust.size).astype(int)
        figures = 60_000 / times.rr, times.pr, times.qrs, times.qt, times.qtc
        cells = ["" if np.isnan(figure) else f"{figure:.1f}" for figure in figures]
        trust = marked.trust[first : max(last, first + 1)].mean()
        yield [f"{start / marked.fs:.10g}", str(beats), *cells, f"{trust:.3f}"]
