"""`median_beat`: one clean beat that represents each lead's usual beats."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.measuring import amplitudes, intervals, waves
from ecgjax.api.statuses import warn
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import public, unsharded

BEFORE_SECONDS, AFTER_SECONDS = 0.4, 0.8  # around the R peak, at a human heart rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MedianBeat:
    """The result of `median_beat`. This pytree may gain fields.

    Attributes:
        signal: The beats, in the input's shape and unit, but with one beat along the time axis.
    """

    signal: Float[Array, "..."]
    _offsets: range = field(metadata={"static": True})  # in samples from the R peak
    _fs: float = field(metadata={"static": True})

    @property
    def seconds(self) -> Float[np.ndarray, " n"]:
        """The time of each of the beat's samples, in seconds from the R peak."""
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
    """Take the median of the denoised usual beats, from 0.4 s before the R peak to 0.8 s after.

    Each beat's level just before the QRS is subtracted first. The function works under `jit` and
    `vmap`.

    Args:
        signal: The ECGs as they were recorded, and not denoised. NaN marks a missing sample.
        fs: The sampling rate in Hz, from 100.
        axis: The time axis.
        lead_axis: The axis that holds the simultaneous leads of each record. All other axes are
            independent records.
        peaks: The R peaks as ascending sample indices, padded at the end with -1, if known.
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute. Pass
            `(400, 800)` for a mouse.

    Returns:
        A `MedianBeat`. It is NaN for a lead with fewer than three readable usual beats.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> ecgjax.median_beat(clean, 128).signal.shape
        (4, 153)
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "peaks": peaks}
    job = waves.prepare(signal, fs, options | {"heart_rate": heart_rate})
    found, layout = waves.delineate_job(job), job.layout
    warn(waves.status_of_marks(found), waves.WARNINGS)
    xp, marks, rate = array_module(found), waves.compacted(found.waves), layout.windows.fs
    signals = xp.moveaxis(unsharded(layout.from_rows(found.denoised)), layout.axis, -1)

    offsets = range(-round(BEFORE_SECONDS * rate), round(AFTER_SECONDS * rate))
    r = xp.where(waves.in_each_lead(marks, waves.is_usual(marks)), marks.r, np.nan)
    places = r[..., None] + np.array(offsets, r.dtype)
    beats = amplitudes.reader(xp, signals, marks.qrs_on, rate).along(places)
    beat = intervals.median(xp, beats.swapaxes(-1, -2), intervals.MIN_BEATS)
    return to_jax(MedianBeat(xp.moveaxis(beat, -1, layout.axis), offsets, job.fs))
