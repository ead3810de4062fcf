"""`intervals`: the heart rate and the intervals of each record, from the marks of its leads."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api.measuring.waves import Places, Waves, coverage, is_usual
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import library_settings, unsharded

MIN_BEATS = 3  # the fewest beats from which a median is given
MIN_NN = 3  # the fewest intervals between consecutive usual beats from which SDNN is given


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intervals:
    """The result of `intervals`, with one value for each record.

    A value is NaN if too few beats have that interval. This pytree may gain fields.

    Attributes:
        rr: The median RR interval of the beats that have marks, of any kind, in ms.
        pr: The median PR interval of the usual beats, in ms.
        qrs: The median QRS duration of the usual beats, in ms.
        qt: The median QT interval of the usual beats, in ms.
        qtc: `qt` with Fridericia's correction for the mean RR interval, in ms.
        heart_rate: The heart rate from the mean RR interval, in beats per minute.
        covered: The share of the recorded time that has marked beats, from 0 to 1.
    """

    rr: Float[Array, "*records"]
    pr: Float[Array, "*records"]
    qrs: Float[Array, "*records"]
    qt: Float[Array, "*records"]
    qtc: Float[Array, "*records"]
    heart_rate: Float[Array, "*records"]
    covered: Float[Array, "*records"]


class OfBeats(NamedTuple):
    """Each beat's intervals, in ms."""

    rr: Float[Array, "*records beats"]
    pr: Float[Array, "*records beats"]
    qrs: Float[Array, "*records beats"]
    qt: Float[Array, "*records beats"]


class Variability(NamedTuple):
    """Heart rate variability, in ms."""

    sdnn: Float[Array, "*records"]
    rmssd: Float[Array, "*records"]


def intervals(waves: Waves) -> Intervals:
    """Compute the heart rate, RR, PR, QRS, QT and QTc of each record.

    It works under `jit` and `vmap`.

    Args:
        waves: The result of `delineate`.

    Returns:
        `Intervals`, each in the signal's shape without its time and lead axes.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> found = ecgjax.intervals(ecgjax.delineate(clean, 128))
        >>> found.qt.shape, bool(40 < found.heart_rate[0] < 120)
        ((4,), True)
    """
    if not isinstance(waves, Waves):
        raise TypeError("intervals takes what ecgjax.delineate returned")
    with library_settings():
        return to_jax(of_records(waves))


def of_records(waves: Waves) -> Intervals:
    xp, beats, usual = array_module(waves), of_beats(waves), is_usual(waves)
    # Half the usual beats must have an interval. A wave that is marked in fewer is probably noise.
    least = xp.maximum(usual.sum(-1) / 2, MIN_BEATS)
    pr, qrs, qt = (median(xp, xp.where(usual, x, np.nan), least) for x in beats[1:])
    rr = median(xp, beats.rr, MIN_BEATS - 1)
    mean, covered = coverage(waves)
    seconds = xp.where(xp.isfinite(rr), mean / waves._fs, np.nan)
    return Intervals(rr, pr, qrs, qt, qt / xp.cbrt(seconds), 60 / seconds, covered)


def of_beats(waves: Waves) -> OfBeats:
    """Return each beat's intervals, with the leads' marks combined by `earliest` and `latest`.

    PR runs from the start of P to the start of the QRS. QRS and QT run from the start of the QRS to
    the end of the QRS and of T. RR is the time since the previous beat, and uses no such marks.
    """
    onset = earliest(waves, waves.qrs_on)
    qrs, qt = (latest(waves, end) - onset for end in (waves.qrs_off, waves.t_off))
    rr = unsharded(array_module(waves).asarray(waves._rr))
    samples = rr, onset - earliest(waves, waves.p_on), qrs, qt
    return OfBeats(*(x * (1000 / waves._fs) for x in samples))


def variability(waves: Waves) -> Variability:
    """Compute SDNN and RMSSD from the NN intervals, which lie between consecutive usual beats."""
    xp, usual = array_module(waves), is_usual(waves)
    rr = unsharded(xp.asarray(waves._rr))[..., 1:] * (1000 / waves._fs)
    nn = xp.where(usual[..., 1:] & usual[..., :-1], rr, np.nan)

    def mean(x: Array, least: int, ddof: int = 0) -> Array:
        count = xp.isfinite(x).sum(-1).astype(x.dtype)
        return xp.nansum(x, -1) / xp.where(count >= least, count - ddof, np.nan)

    variance = mean((nn - mean(nn, 1)[..., None]) ** 2, MIN_NN, ddof=1)
    successive = mean((nn[..., 1:] - nn[..., :-1]) ** 2, MIN_NN - 1)
    return Variability(xp.sqrt(variance), xp.sqrt(successive))


def earliest(waves: Waves, marks: Places) -> Float[Array, "*records beats"]:
    """Return, for each beat, the earliest of the leads' marks.

    Of three or more marks, the second earliest is taken, since one may be wrong. The result is NaN
    if fewer than half of the leads with a marked R peak have this mark.
    """
    xp, axis = array_module(waves), waves._lead_axis

    def by_lead(x: Places) -> Float[Array, "*records beats leads"]:
        x = unsharded(xp.asarray(x))
        return x[..., None] if axis is None else xp.moveaxis(x, axis, -1)

    count, marked = (xp.isfinite(by_lead(x)).sum(-1) for x in (marks, waves.r))
    return xp.where(2 * count >= marked, _ranked(xp, by_lead(marks), count > 2), np.nan)


def latest(waves: Waves, marks: Places) -> Float[Array, "*records beats"]:
    return -earliest(waves, -marks)


def median(xp: Any, x: Float[Array, "*rows n"], least: Any) -> Float[Array, "*rows"]:
    """Return the median of the values that are not NaN, or NaN if there are fewer than `least`."""
    count = xp.isfinite(x).sum(-1)
    low, high = (_ranked(xp, x, rank) for rank in (xp.maximum(count - 1, 0) // 2, count // 2))
    return xp.where(count >= least, low / 2 + high / 2, np.nan)


def _ranked(xp: Any, x: Float[Array, "*rows n"], rank: Any) -> Float[Array, "*rows"]:
    """Return the value at index `rank` of the sorted last axis, or NaN if it has too few values."""
    x = xp.concatenate([x, xp.full((*x.shape[:-1], 1), np.nan, x.dtype)], -1)
    return xp.take_along_axis(xp.sort(x), rank[..., None].astype(np.int32), -1)[..., 0]
