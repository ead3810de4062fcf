"""`delineate`: the boundaries of each beat's P wave, QRS complex and T wave."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from ecgjax.api import arguments, jobs, marks
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.layout import Layout
from ecgjax.api.statuses import status_of, warn
from ecgjax.beats.peaks import Beats
from ecgjax.execution.arrays import array_module, merged_axes, to_jax
from ecgjax.execution.callers import public, unsharded
from ecgjax.methods.status import Status
from ecgjax.model.boundaries import MARKS
from ecgjax.model.kinds import Beat
from ecgjax.pipeline import delineation
from ecgjax.pipeline.observing import MIN_BEATS

LOWEST_RATE = 100  # Hz
LONGEST_RR_SECONDS = 3  # a longer interval counts as a stretch without beats
MIN_COVERED = 0.5  # a record gets a warning if marked beats cover less than this share of it
MEMORY_FACTOR = 2  # the memory that delineation needs, relative to denoising with `bank`
MIN_GAP = 0.25  # the smallest distance between consecutive marks, in samples
WARNINGS = {
    Status.PARTLY_BEATLESS: "has marked beats for less than half of its time, and its intervals "
    "stand for that part alone",
    Status.NO_BEATS: "has fewer than four beats that can be marked; a heart faster than 270 a "
    "minute may need the option heart_rate",
}

Places = Float[Array, "*signals beats"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Waves:
    """The result of `delineate`: positions in fractional samples.

    Each mark has the signal's shape without its time axis, followed by an axis of beats. With
    `lead_axis`, an index on that axis is the same beat in every lead. A mark is NaN if its wave is
    absent or unreadable, and in the unused slots at the end. This pytree may gain fields.

    Attributes:
        p_on: The start of the P wave.
        p_peak: The peak of the P wave.
        p_off: The end of the P wave.
        qrs_on: The start of the QRS complex.
        r: The R peak, rounded to a whole sample. The leads of a record share its position.
        qrs_off: The end of the QRS complex, which is the J point.
        t_on: The start of the T wave.
        t_peak: The peak of the T wave.
        t_off: The end of the T wave.
        beat: The time of every detected beat to a fraction of a sample, whether or not it has
            marks. It has no axis of leads.
        kind: The `Beat` code of each beat, or -1 in an unused slot. It has no axis of leads.
    """

    p_on: Places
    p_peak: Places
    p_off: Places
    qrs_on: Places
    r: Places
    qrs_off: Places
    t_on: Places
    t_peak: Places
    t_off: Places
    beat: Float[Array, "*records beats"]
    kind: Int[Array, "*records beats"]
    _fraction: Float[Array, "*records beats"]  # `beat` minus the R peak's whole sample
    _rr: Float[Array, "*records beats"]  # in samples; NaN where a beat may have been missed
    _recorded: Float[Array, "*records 1"]  # the record's number of samples, without padding
    _fs: float = field(metadata={"static": True})
    _lead_axis: int | None = field(metadata={"static": True})  # negative, to stay valid in vmap


class Delineated(NamedTuple):
    """The marks, with the by-products that measurements and files need."""

    waves: Waves
    trust: Float[Array, "rows leads length"]  # the result of `quality`
    denoised: Float[Array, "rows leads length"]
    legible: Bool[Array, "records n"]  # where at least one lead is readable
    start: Int[Array, " records"]  # the first sample after any padding
    status: Int[Array, "*signals"]  # from the detected beats; see also `status_of_marks`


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
    """Mark the start, peak and end of each beat's waves, and classify the beats.

    It works under `jit` and `vmap`. The marks have no gradient.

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
        `Waves`.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> waves = ecgjax.delineate(clean, 128)
        >>> bool(waves.qrs_on[0, 5] < waves.r[0, 5] < waves.t_off[0, 5])
        True
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "peaks": peaks}
    found = delineate_job(prepare(signal, fs, options | {"heart_rate": heart_rate}))
    warn(status_of_marks(found), WARNINGS)
    return to_jax(found.waves)


def prepare(signal: ArrayLike, fs: float, options: Options) -> jobs.Job:
    check_rate(fs, options)
    return jobs.prepare(signal, fs, "bank", options)


def check_rate(fs: float, options: Options) -> None:
    time_scale = arguments.time_scale_of(options.get("heart_rate", HUMAN_HEART_RATE))
    if (rate := arguments.check_rate(fs, time_scale)) < (lowest := round(LOWEST_RATE * time_scale)):
        raise ValueError(f"marking the waves takes a rate of {lowest} Hz or more, not {rate:g}")


def delineate_job(job: jobs.Job) -> Delineated:
    load = job.plan.load.times(MEMORY_FACTOR)
    return joined(job, *job.run(delineation.delineate, None, delineation.NETWORKS, load))


def joined(job: jobs.Job, marked: delineation.Marked, beats: Beats, status: Array) -> Delineated:
    """Join the windows' marks into those of whole records."""
    layout = job.layout
    xp, dtype = array_module(marked), marked.marks.dtype
    offset = marks.offsets(layout, beats)
    peaks, source = layout.windows.join_peaks(by_window := marks.moved(layout, beats, offset))
    position = layout.by_record(marked.position) + (0 if offset is None else offset)
    fraction = _fractions(xp, (position - by_window).astype(dtype), peaks, source, layout)
    if job.peaks is not None:  # the caller's peaks are reported unchanged
        fraction = xp.zeros_like(fraction)
    window_starts = xp.asarray(layout.windows.starts.astype(dtype))[source // marked.kind.shape[1]]
    found = layout.in_order(marked.marks, source) + window_starts[:, None, :, None]
    beat = xp.where(peaks >= 0, peaks, np.nan).astype(dtype)
    places = _in_order(
        xp, beat[:, None], **dict(zip(MARKS, xp.moveaxis(found, -1, 0), strict=True))
    )

    kind = xp.take_along_axis(merged_axes(layout.by_record(marked.kind), 1), source, -1)
    kind = xp.where(peaks >= 0, kind, -1)
    legible = unsharded(layout.windows.join(layout.by_record(marked.legible.astype(dtype)))) > 0.5
    rr = _unbroken(xp, peaks, kind, legible, LONGEST_RR_SECONDS * layout.windows.fs)
    rr += xp.diff(fraction, prepend=fraction[:, :1])
    start, length = _extent(xp, layout, marked.extent)
    of_record = beat + fraction, kind, fraction, rr.astype(dtype), length[:, None].astype(dtype)

    lead_axis = layout.lead_axis
    if lead_axis is not None:
        lead_axis -= len(layout.shape) + (lead_axis > layout.axis)
    shaped = {name: layout.per_beat(x) for name, x in places.items()}
    names = "beat", "kind", "_fraction", "_rr", "_recorded"
    shaped |= {
        name: x.reshape(*layout.records, x.shape[-1])
        for name, x in zip(names, of_record, strict=True)
    }
    waves = Waves(**shaped, _fs=job.fs, _lead_axis=lead_axis)
    status = status_of(layout, status)
    return Delineated(waves, marked.trust, marked.denoised, legible, start, status)


def _fractions(
    xp: Any,
    by_window: Float[Array, "records windows slots"],
    peaks: Int[Array, "records beats"],
    source: Int[Array, "records beats"],
    layout: Layout,
) -> Float[Array, "records beats"]:
    """Return each beat's fractional offset from `peaks`, clipped so that it stays in the signal."""
    limits = (x.astype(by_window.dtype) for x in (-peaks, layout.windows.samples - 1 - peaks))
    fractions = xp.clip(xp.take_along_axis(merged_axes(by_window, 1), source, -1), *limits)
    return xp.where(peaks >= 0, fractions, 0)


def _unbroken(
    xp: Any,
    peaks: Int[Array, "records beats"],
    kind: Int[Array, "records beats"],
    legible: Bool[Array, "records n"],
    longest: float,
) -> Float[Array, "records beats"]:
    """Return the RR interval before each beat, or NaN if a beat may have been missed in it."""
    lost = xp.take_along_axis(xp.cumsum(~legible, -1, np.int32), xp.maximum(peaks, 0), -1)
    marked, rr = is_marked(kind), xp.diff(peaks)
    unbroken = marked[:, 1:] & marked[:, :-1] & (xp.diff(lost) == 0) & (rr <= longest)
    return xp.pad(xp.where(unbroken, rr, np.nan), ((0, 0), (1, 0)), constant_values=np.nan)


def _extent(xp: Any, layout: Layout, extents: Int[Array, "rows 2"]) -> tuple[Array, Array]:
    """Return each record's first recorded sample, and the length from there to its last one."""
    extents, starts = layout.by_record(extents), layout.windows.starts.astype(np.int32)
    recorded = extents[..., 0] >= 0
    stop = xp.where(recorded, extents[..., 1] + starts + 1, 0).max(-1)
    start = xp.where(recorded, extents[..., 0] + starts, stop[:, None]).min(-1)
    return start, stop - start


def r_peaks(waves: Waves) -> Float[Array, "*records beats"]:
    """Return the sample index of every beat's R peak, as `detect_peaks` gives it."""
    return array_module(waves).round(waves.beat - waves._fraction)


def is_marked(kind: Int[Array, "*records beats"]) -> Bool[Array, "*records beats"]:
    return (kind >= 0) & (kind != int(Beat.UNREADABLE))


def is_usual(waves: Waves) -> Bool[Array, "*records beats"]:
    return unsharded(array_module(waves).asarray(waves.kind)) == int(Beat.USUAL)


def in_each_lead(waves: Waves, values: Shaped[Array, "*records beats"]) -> Shaped[Array, "..."]:
    """Add an axis of leads to per-beat values, so that they broadcast against the marks."""
    axis = waves._lead_axis
    return values if axis is None else array_module(values).expand_dims(values, axis)


def compacted(waves: Waves) -> Waves:
    """Return the marks in a form that is cheap to index.

    JAX arrays are unsharded. NumPy arrays lose the slots that no record uses, which are usually
    most of the slots.
    """
    if array_module(waves) is not np:
        return jax.tree.map(unsharded, waves)
    used = (np.asarray(waves.kind) >= 0).sum(-1).max(initial=1)
    return jax.tree.map(lambda x: np.asarray(x)[..., :used], waves)


def coverage(waves: Waves) -> tuple[Float[Array, "*records"], Float[Array, "*records"]]:
    """Return the mean RR interval in samples, and the share of the time that marked beats cover.

    Each marked beat counts as one mean interval. One more is added for the record's two ends.
    """
    xp = array_module(waves)
    rr, kind, recorded = (
        unsharded(xp.asarray(x)) for x in (waves._rr, waves.kind, waves._recorded)
    )
    count = xp.isfinite(rr).sum(-1).astype(rr.dtype)
    mean = xp.nansum(rr, -1) / xp.maximum(count, 1)
    filled = mean * (is_marked(kind).sum(-1).astype(rr.dtype) + 1)
    return mean, xp.minimum(filled / xp.maximum(recorded.sum(-1), 1), 1)


def status_of_marks(found: Delineated) -> Int[Array, "*signals"]:
    """Return each signal's status, judged by its marked beats and not by its detected ones."""
    waves, xp = found.waves, array_module(found)
    covered = coverage(waves)[1]
    if waves._lead_axis is not None:
        covered = xp.expand_dims(covered, waves._lead_axis + 1)
    few = xp.isfinite(waves.r).sum(-1) < MIN_BEATS
    own = xp.where(few, int(Status.NO_BEATS), (covered < MIN_COVERED) * int(Status.PARTLY_BEATLESS))
    return xp.where(found.status > int(Status.NO_BEATS), found.status, own)


def _in_order(xp: Any, r: Places, **at: Places) -> dict[str, Places]:
    """Return the marks by name, moved so that they ascend within each beat and from beat to beat.

    A P or T wave that overlaps a QRS is shortened. A T wave that overlaps the next P wave is
    shortened too, but that P wave starts after T's peak. A wave whose peak is then no longer
    between its ends becomes NaN.
    """

    def beside(x: Places, shift: int) -> Places:
        """Return the next beat's mark for a shift of 1, and the previous beat's for -1."""
        edge = xp.full_like(x[..., :1], np.nan)
        return xp.concatenate([x[..., 1:], edge] if shift > 0 else [edge, x[..., :-1]], -1)

    def wave(name: str, earliest: Places, latest: Places) -> dict[str, Places]:
        on, peak, off = (at[f"{name}_{part}"] for part in ("on", "peak", "off"))
        on, off = xp.fmax(on, earliest), xp.fmin(off, latest)
        kept = (on < peak) & (peak < off) & has_qrs
        parts = {"on": on, "peak": peak, "off": off}
        return {f"{name}_{part}": xp.where(kept, x, np.nan) for part, x in parts.items()}

    has_qrs = xp.isfinite(r + at["qrs_on"])
    # Far into a long signal, float32 cannot resolve a quarter of a sample.
    step = xp.maximum(MIN_GAP, 2 * xp.finfo(r.dtype).eps * r)
    on = xp.fmax(xp.fmin(at["qrs_on"], r - step), (r + beside(r, -1)) / 2)
    off = xp.fmin(xp.fmax(at["qrs_off"], r + step), (r + beside(r, 1)) / 2 - step)
    p = wave("p", xp.fmax(beside(off, -1), beside(at["t_peak"], -1) + step) + step, on - step)
    t = wave("t", off + step, beside(xp.fmin(p["p_on"], on), 1) - step)
    qrs = {"qrs_on": on, "r": r, "qrs_off": off}
    return p | {name: xp.where(has_qrs, x, np.nan) for name, x in qrs.items()} | t
