"""`delineate` and `intervals`, and what they give."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api import arguments, marks
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import own_settings, public, whole
from ecgjax.model.boundaries import MARKS
from ecgjax.pipeline import delineation

LOWEST_RATE = 100  # Hz
LEAST_BEATS = 3  # for an interval
ROOM = 2  # times the memory that `bank` takes
STEP = 0.25  # samples; the least between two marks that must differ

Places = Float[Array, "*signals beats"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Waves:
    """In samples. NaN for a wave that is absent, and in the unused slots at the end."""

    p_on: Places
    p_peak: Places
    p_off: Places
    qrs_on: Places
    r: Places
    qrs_off: Places
    t_on: Places
    t_peak: Places
    t_off: Places
    _fs: float = field(metadata={"static": True})
    _lead_axis: int | None = field(metadata={"static": True})  # from the end, which vmap keeps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intervals:
    """In milliseconds: medians over the beats, or NaN where fewer than three beats have one."""

    rr: Float[Array, "*hearts"]
    pr: Float[Array, "*hearts"]
    qrs: Float[Array, "*hearts"]
    qt: Float[Array, "*hearts"]
    qtc: Float[Array, "*hearts"]  # Fridericia's


@public
def delineate(
    signal: ArrayLike,
    fs: float,
    *,
    axis: int = -1,
    lead_axis: int | None = None,
    peaks: ArrayLike | None = None,
    heart_rate: tuple[float, float] = HUMAN_HEART_RATE,
) -> Waves:
    """The start, peak and end of each beat's P wave, QRS complex and T wave.

    Give it the signal as it was recorded. Each field has the signal's shape without its time axis,
    and then an axis of beats, which leads on `lead_axis` share. Works under jit and vmap.
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "peaks": peaks}
    check_rate(fs, options := options | {"heart_rate": heart_rate})
    return to_jax(delineate_job(arguments.prepare(signal, fs, "bank", options))[0])


def intervals(waves: Waves) -> Intervals:
    """RR, PR, QRS, QT and QTc of each heart, from its leads' earliest start to their latest end."""
    if not isinstance(waves, Waves):
        raise TypeError("intervals takes what ecgjax.delineate returned")
    with own_settings():
        return to_jax(measure(waves))


def check_rate(fs: float, options: Options) -> None:
    tempo = arguments.tempo_of(options.get("heart_rate", HUMAN_HEART_RATE))
    if (rate := arguments.check_rate(fs, tempo)) < (lowest := round(LOWEST_RATE * tempo)):
        raise ValueError(f"marking the waves takes a rate of {lowest} Hz or more, not {rate:g}")


def delineate_job(job: arguments.Job) -> tuple[Waves, Array, Float[Array, "rows leads length"]]:
    """With every slot's peak, trusted or not, and the quality."""
    layout, load = job.layout, job.plan.load.times(ROOM)
    found, beats, trust = job.run(delineation.delineate, None, delineation.NETWORKS, load)
    xp, starts = array_module(found), layout.windows.starts.astype(found.dtype)
    peaks, source = layout.windows.join_peaks(marks.steady(layout, beats))
    window_starts = xp.asarray(starts)[source // found.shape[2]]
    found = layout.in_order(found, source) + window_starts[:, None, :, None]
    places = dict(zip(MARKS, xp.moveaxis(found, -1, 0), strict=True))
    r = xp.where(peaks >= 0, peaks, np.nan)[:, None]
    places = _in_order(xp, r.astype(found.dtype), **places)
    lead_axis = layout.lead_axis
    if lead_axis is not None:
        lead_axis -= len(layout.shape) + (lead_axis > layout.axis)
    shaped = {name: layout.per_beat(x) for name, x in places.items()}
    return Waves(**shaped, _fs=job.fs, _lead_axis=lead_axis), peaks, trust


def _in_order(xp: Any, r: Places, **at: Places) -> dict[str, Places]:
    """Where two waves overlap, the fainter gives way. One that has no room left is dropped."""

    def beside(x: Places, shift: int) -> Places:
        """The next beat's for 1, and the last one's for -1."""
        edge = xp.full_like(x[..., :1], np.nan)
        return xp.concatenate([x[..., 1:], edge] if shift > 0 else [edge, x[..., :-1]], -1)

    def wave(name: str, earliest: Places, latest: Places) -> dict[str, Places]:
        on, peak, off = (at[f"{name}_{part}"] for part in ("on", "peak", "off"))
        on, off = xp.fmax(on, earliest), xp.fmin(off, latest)
        kept = (on < peak) & (peak < off) & has_qrs
        parts = {"on": on, "peak": peak, "off": off}
        return {f"{name}_{part}": xp.where(kept, x, np.nan) for part, x in parts.items()}

    has_qrs = xp.isfinite(r + at["qrs_on"])
    # Far into a long signal, a float32 has no quarter of a sample.
    step = xp.maximum(STEP, 2 * xp.finfo(r.dtype).eps * r)
    on = xp.fmax(xp.fmin(at["qrs_on"], r - step), (r + beside(r, -1)) / 2)
    off = xp.fmin(xp.fmax(at["qrs_off"], r + step), (r + beside(r, 1)) / 2 - step)
    p = wave("p", xp.fmax(beside(off, -1), beside(at["t_peak"], -1) + step) + step, on - step)
    t = wave("t", off + step, beside(xp.fmin(p["p_on"], on), 1) - step)
    qrs = {"qrs_on": on, "r": r, "qrs_off": off}
    return p | {name: xp.where(has_qrs, x, np.nan) for name, x in qrs.items()} | t


def measure(waves: Waves) -> Intervals:
    xp, axis = array_module(waves), waves._lead_axis

    def by_lead(x: Places) -> Float[Array, "*hearts beats leads"]:
        x = whole(xp.asarray(x))
        return x[..., None] if axis is None else xp.moveaxis(x, axis, -1)

    marked = xp.isfinite(by_lead(waves.r)).sum(-1)

    def earliest(x: Places) -> Array:
        """Of three or more leads the second, since one may be wrong. Half must have the wave."""
        x = by_lead(x)
        count = xp.isfinite(x).sum(-1)
        return xp.where(2 * count >= marked, _ranked(xp, x, count > 2), np.nan)

    def median(samples: Array, least: int = LEAST_BEATS) -> Array:
        middle, count = _median(xp, samples)
        return xp.where(count >= least, middle * (1000 / waves._fs), np.nan)

    onset = earliest(waves.qrs_on)
    rr = median(xp.diff(_median(xp, by_lead(waves.r))[0]), LEAST_BEATS - 1)
    qrs, qt = (median(-earliest(-end) - onset) for end in (waves.qrs_off, waves.t_off))
    return Intervals(rr, median(onset - earliest(waves.p_on)), qrs, qt, qt / xp.cbrt(rr / 1000))


def _ranked(xp: Any, x: Float[Array, "*rows n"], rank: Any) -> Float[Array, "*rows"]:
    """NaN sorts last, and is all that an empty row has."""
    x = xp.concatenate([x, xp.full((*x.shape[:-1], 1), np.nan, x.dtype)], -1)
    return xp.take_along_axis(xp.sort(x), rank[..., None].astype(np.int32), -1)[..., 0]


def _median(xp: Any, x: Float[Array, "*rows n"]) -> tuple[Array, Array]:
    """Of those that are not NaN, and their count."""
    count = xp.isfinite(x).sum(-1)
    low, high = (_ranked(xp, x, rank) for rank in (xp.maximum(count - 1, 0) // 2, count // 2))
    return low / 2 + high / 2, count
