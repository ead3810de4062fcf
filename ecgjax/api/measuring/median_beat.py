"""`median_beat`: one clean beat that stands for a heart's usual ones."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.measuring import amplitudes, intervals, waves
from ecgjax.api.statuses import warn
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import public, whole

BEFORE_SECONDS, AFTER_SECONDS = 0.4, 0.8  # the R peak, in a human heart


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MedianBeat:
    signal: Float[Array, "..."]  # the input's shape and units, with the beat's time for its time
    _offsets: range = field(metadata={"static": True})  # in samples from the R peak
    _fs: float = field(metadata={"static": True})

    @property
    def seconds(self) -> Float[np.ndarray, " n"]:
        """From the R peak."""
        return np.array(self._offsets) / self._fs


@public
def median_beat(
    signal: ArrayLike,
    fs: float,
    *,
    axis: int = -1,
    lead_axis: int | None = None,
    peaks: ArrayLike | None = None,
    heart_rate: tuple[float, float] = HUMAN_HEART_RATE,
) -> MedianBeat:
    """The median of the denoised usual beats, from 0.4 s before the R peak to 0.8 s after it.

    Each beat's zero is its level just before the QRS. Give it the signal as it was recorded. A lead
    in which fewer than three usual beats can be read gets NaN. Works under jit and vmap.
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "peaks": peaks}
    job = waves.prepare(signal, fs, options | {"heart_rate": heart_rate})
    found, layout = waves.delineate_job(job), job.layout
    warn(waves.status_of_marks(found), waves.WARNINGS)
    xp, marks, rate = array_module(found), waves.compacted(found.waves), layout.windows.fs
    signals = xp.moveaxis(whole(layout.from_rows(found.denoised)), layout.axis, -1)

    offsets = range(-round(BEFORE_SECONDS * rate), round(AFTER_SECONDS * rate))
    r = xp.where(waves.in_each_lead(marks, waves.is_usual(marks)), marks.r, np.nan)
    places = r[..., None] + np.array(offsets, r.dtype)
    beats = amplitudes.reader(xp, signals, marks.qrs_on, rate).along(places)
    beat = intervals.median(xp, beats.swapaxes(-1, -2), intervals.MIN_BEATS)
    return to_jax(MedianBeat(xp.moveaxis(beat, -1, layout.axis), offsets, job.fs))
