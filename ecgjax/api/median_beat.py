"""`median_beat`: one clean beat that stands for a heart's usual ones."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax.api import functions, intervals, waves
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options, resolve
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import public, whole
from ecgjax.model.kinds import Beat
from ecgjax.pipeline import filtering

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

    Give it the signal as it was recorded. A lead in which fewer than three usual beats can be read
    gets NaN. Works under jit and vmap.
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "peaks": peaks}
    job = waves.prepare(signal, fs, options | {"heart_rate": heart_rate})
    found, layout = waves.delineate_job(job), job.layout
    functions.warn(waves.status_of_marks(found), waves.WARNINGS)
    rows = job.run(filtering.denoise, resolve("bank").params).signal
    clean = whole(layout.windows.join(layout.by_heart(rows).swapaxes(1, 2)))
    xp, rate = array_module(clean, found), layout.windows.fs

    r, kind = found.waves.r, found.waves.kind.reshape(len(clean), 1, -1)
    r = r if lead_axis is None else xp.moveaxis(r, found.waves._lead_axis, -2)
    r = xp.where(kind == int(Beat.USUAL), r.reshape(*clean.shape[:2], -1), np.nan)
    if xp is np:  # most slots are unused, and each would take the room of a beat
        r = r[..., np.isfinite(r).any((0, 1))]
    offsets = range(-round(BEFORE_SECONDS * rate), round(AFTER_SECONDS * rate))
    beat = layout.per_beat(_median_around(xp, clean, r, np.array(offsets, np.int32)))
    return to_jax(MedianBeat(xp.moveaxis(beat, -1, layout.axis), offsets, job.fs))


def _median_around(
    xp: Any,
    clean: Float[Array, "hearts leads n"],
    r: Float[Array, "hearts leads beats"],
    offsets: Int[np.ndarray, " width"],
) -> Float[Array, "hearts leads width"]:
    index = xp.nan_to_num(r).astype(np.int32)[..., None, :] + offsets[:, None]
    inside = xp.isfinite(r)[..., None, :] & (index >= 0) & (index < clean.shape[-1])
    beats = xp.take_along_axis(clean[..., None, :], xp.where(inside, index, 0), -1)
    return intervals.median(xp, xp.where(inside, beats, np.nan), intervals.LEAST_BEATS)
