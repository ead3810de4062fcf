"""`intervals`: from the marks of each lead to the figures of each heart."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api.measuring.waves import Places, Waves, coverage, is_usual
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import own_settings, whole

MIN_BEATS = 3  # for an interval
MIN_NN = 3  # intervals, for their variability


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intervals:
    """In milliseconds, or NaN where too few beats have one. PR, QRS and QT are the usual beats'."""

    rr: Float[Array, "*records"]  # a median, as the next three are
    pr: Float[Array, "*records"]
    qrs: Float[Array, "*records"]
    qt: Float[Array, "*records"]
    qtc: Float[Array, "*records"]  # Fridericia's, by the mean RR interval
    heart_rate: Float[Array, "*records"]  # beats a minute, by the mean RR interval
    covered: Float[Array, "*records"]  # the share of the recorded time that has marked beats


class OfBeats(NamedTuple):
    """In milliseconds."""

    rr: Float[Array, "*records beats"]
    pr: Float[Array, "*records beats"]
    qrs: Float[Array, "*records beats"]
    qt: Float[Array, "*records beats"]


class Variability(NamedTuple):
    """In milliseconds."""

    sdnn: Float[Array, "*records"]
    rmssd: Float[Array, "*records"]


def intervals(waves: Waves) -> Intervals:
    """The rate, RR, PR, QRS, QT and QTc of each heart, and how much of its time they stand for."""
    if not isinstance(waves, Waves):
        raise TypeError("intervals takes what ecgjax.delineate returned")
    with own_settings():
        return to_jax(of_records(waves))


def of_records(waves: Waves) -> Intervals:
    xp, beats, usual = array_module(waves), of_beats(waves), is_usual(waves)
    # If most of the usual beats lack a wave, it is more likely noise in the others.
    least = xp.maximum(usual.sum(-1) / 2, MIN_BEATS)
    pr, qrs, qt = (median(xp, xp.where(usual, x, np.nan), least) for x in beats[1:])
    rr = median(xp, beats.rr, MIN_BEATS - 1)
    mean, covered = coverage(waves)
    seconds = xp.where(xp.isfinite(rr), mean / waves._fs, np.nan)
    return Intervals(rr, pr, qrs, qt, qt / xp.cbrt(seconds), 60 / seconds, covered)


def of_beats(waves: Waves) -> OfBeats:
    """From the leads' earliest start to their latest end."""
    onset = earliest(waves, waves.qrs_on)
    qrs, qt = (latest(waves, end) - onset for end in (waves.qrs_off, waves.t_off))
    rr = whole(array_module(waves).asarray(waves._rr))
    samples = rr, onset - earliest(waves, waves.p_on), qrs, qt
    return OfBeats(*(x * (1000 / waves._fs) for x in samples))


def variability(waves: Waves) -> Variability:
    """Of the NN intervals, which lie between two consecutive usual beats."""
    xp, usual = array_module(waves), is_usual(waves)
    rr = whole(xp.asarray(waves._rr))[..., 1:] * (1000 / waves._fs)
    nn = xp.where(usual[..., 1:] & usual[..., :-1], rr, np.nan)

    def mean(x: Array, least: int, ddof: int = 0) -> Array:
        count = xp.isfinite(x).sum(-1).astype(x.dtype)
        return xp.nansum(x, -1) / xp.where(count >= least, count - ddof, np.nan)

    variance = mean((nn - mean(nn, 1)[..., None]) ** 2, MIN_NN, ddof=1)
    successive = mean((nn[..., 1:] - nn[..., :-1]) ** 2, MIN_NN - 1)
    return Variability(xp.sqrt(variance), xp.sqrt(successive))


def earliest(waves: Waves, marks: Places) -> Float[Array, "*records beats"]:
    """Of three or more leads the second, since one may be wrong. Half must have the wave."""
    xp, axis = array_module(waves), waves._lead_axis

    def by_lead(x: Places) -> Float[Array, "*records beats leads"]:
        x = whole(xp.asarray(x))
        return x[..., None] if axis is None else xp.moveaxis(x, axis, -1)

    count, marked = (xp.isfinite(by_lead(x)).sum(-1) for x in (marks, waves.r))
    return xp.where(2 * count >= marked, _ranked(xp, by_lead(marks), count > 2), np.nan)


def latest(waves: Waves, marks: Places) -> Float[Array, "*records beats"]:
    return -earliest(waves, -marks)


def median(xp: Any, x: Float[Array, "*rows n"], least: Any) -> Float[Array, "*rows"]:
    """Of those that are not NaN, if there are at least so many."""
    count = xp.isfinite(x).sum(-1)
    low, high = (_ranked(xp, x, rank) for rank in (xp.maximum(count - 1, 0) // 2, count // 2))
    return xp.where(count >= least, low / 2 + high / 2, np.nan)


def _ranked(xp: Any, x: Float[Array, "*rows n"], rank: Any) -> Float[Array, "*rows"]:
    """NaN sorts last, and is all that an empty row has."""
    x = xp.concatenate([x, xp.full((*x.shape[:-1], 1), np.nan, x.dtype)], -1)
    return xp.take_along_axis(xp.sort(x), rank[..., None].astype(np.int32), -1)[..., 0]
