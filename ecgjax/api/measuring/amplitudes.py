"""Reading amplitudes off a signal at its wave marks, beat by beat.

`measure`, `median_beat` and the clinical metrics all read through these functions. Positions are in
samples. A position of NaN gives an amplitude of NaN. `xp` is NumPy or `jax.numpy`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ecgjax.api.measuring import intervals
from ecgjax.api.measuring.waves import Places, Waves, in_each_lead

ISOELECTRIC_SECONDS = (-0.02, -0.004)  # the span of the isoelectric level, from the QRS's start
ST_SECONDS = 0.06  # where `st_60` is read, after the J point
WIDE_QRS_SECONDS = 0.16  # every QRS is read at as many points as this time has samples
PEAK_SECONDS = 0.02  # the extreme of a P or T wave is sought this close to its mark
SLOW_WAVE_POINTS = 32  # the number of points at which a P or T wave is read
MIN_DEFLECTION = 0.02  # the smallest Q, R or S wave, relative to the QRS's height

Signals = Float[Array, "*signals n"]
Values = Float[Array, "*signals beats"]


class Amplitudes(NamedTuple):
    """Signed amplitudes from the isoelectric level, in the signal's unit."""

    p: Values
    q: Values
    r: Values
    s: Values
    t: Values
    st_j: Values
    st_60: Values


class Readings(NamedTuple):
    """The values that are read from each beat in each lead."""

    amplitudes: Amplitudes
    net: tuple[Values, ...]  # the net deflections of P, QRS and T, for their frontal axes


class Reader(NamedTuple):
    """Reads signals relative to each beat's isoelectric level. `reader` makes one."""

    xp: Any
    signals: Signals
    fs: float
    level: Values

    @property
    def qrs_points(self) -> int:
        return math.ceil(WIDE_QRS_SECONDS * self.fs) + 1

    def at(self, places: Places) -> Values:
        return self.along(places[..., None])[..., 0]

    def along(self, places: Float[Array, "*signals beats k"]) -> Float[Array, "*signals beats k"]:
        return nearest(self.xp, self.signals, places) - self.level[..., None]

    def qrs(self, waves: Waves) -> Float[Array, "*signals beats k"]:
        return self.along(spaced(waves.qrs_on, waves.qrs_off, self.qrs_points))

    def st_60(self, waves: Waves) -> Values:
        return self.at(waves.qrs_off + ST_SECONDS * self.fs)

    def peak(self, on: Places, mark: Places, off: Places) -> tuple[Places, Values]:
        """Return the position of a P or T wave's extreme near `mark`, and its polarity of 1 or -1.

        The polarity is taken against the wave's own ends, so an upright T wave on a depressed ST
        segment is upright.
        """
        xp, reach = self.xp, PEAK_SECONDS * self.fs
        polarity = xp.sign(2 * self.at(mark) - self.at(on) - self.at(off))
        start, stop = xp.maximum(mark - reach, on), xp.minimum(mark + reach, off)
        places = spaced(start, stop, SLOW_WAVE_POINTS // 2)
        return highest(xp, places, polarity[..., None] * self.along(places)), polarity


def reader(xp: Any, signals: Signals, qrs_on: Places, fs: float) -> Reader:
    """Make a `Reader`, with the mean just before each QRS as that beat's isoelectric level."""
    first, last = (seconds * fs for seconds in ISOELECTRIC_SECONDS)
    places = spaced(qrs_on + first, qrs_on + last, round(last - first) + 1)
    return Reader(xp, signals, fs, nearest(xp, signals, places).mean(-1))


def of_beats(read: Reader, waves: Waves) -> Readings:
    def in_all_leads(start: Places, stop: Places) -> Float[Array, "*signals beats k"]:
        """Read a wave in every lead, between the start and the end that the leads give together.

        A lead in which the wave is too flat to have marks then gives about zero, and not NaN.
        """
        start, stop = intervals.earliest(waves, start), intervals.latest(waves, stop)
        start, stop = in_each_lead(waves, start), in_each_lead(waves, stop)
        return read.along(spaced(start, stop, SLOW_WAVE_POINTS))

    xp, qrs = read.xp, read.qrs(waves)
    p = read.at(read.peak(waves.p_on, waves.p_peak, waves.p_off)[0])
    t = read.at(read.peak(waves.t_on, waves.t_peak, waves.t_off)[0])
    q, r, s = _deflections(xp, qrs)
    sampled = in_all_leads(waves.p_on, waves.p_off), qrs, in_all_leads(waves.t_on, waves.t_off)
    net = tuple(_net_deflection(xp, wave) for wave in sampled)
    return Readings(Amplitudes(p, q, r, s, t, read.at(waves.qrs_off), read.st_60(waves)), net)


def spaced(start: Places, stop: Places, count: int) -> Float[Array, "*signals beats count"]:
    shares = np.linspace(0, 1, count, dtype=start.dtype)
    return start[..., None] + (stop - start)[..., None] * shares


def highest(xp: Any, places: Float[Array, "*rows k"], values: Float[Array, "*rows k"]) -> Places:
    """Return the position of each row's maximum, or NaN if one of its values is missing."""
    place = xp.take_along_axis(places, values.argmax(-1)[..., None], -1)[..., 0]
    return if_whole(xp, values, place)


def if_whole(xp: Any, rows: Float[Array, "*rows k"], values: Float[Array, "*rows"]) -> Values:
    """Return `values`, with NaN where `rows` has a NaN, which a compiled maximum may ignore."""
    return xp.where(xp.isnan(rows.sum(-1)), np.nan, values)


def _net_deflection(xp: Any, wave: Float[Array, "*rows k"]) -> Values:
    return if_whole(xp, wave, xp.maximum(wave.max(-1), 0) + xp.minimum(wave.min(-1), 0))


def _deflections(xp: Any, qrs: Float[Array, "*rows k"]) -> tuple[Values, Values, Values]:
    """Return the amplitudes of Q, R and S, with NaN for a wave that is absent.

    R is the tallest positive wave. Q lies before the first positive wave, and S after it. So the
    trough of an rSR' complex is an S wave, and a QS complex has only a Q wave.
    """
    time, trough = xp.arange(qrs.shape[-1]), qrs.argmin(-1)[..., None]
    least = MIN_DEFLECTION * (qrs.max(-1, keepdims=True) - qrs.min(-1, keepdims=True))
    # The rise from the trough to an elevated J point is no R wave.
    floor = xp.where(time > trough, xp.maximum(qrs[..., -1:], 0), 0)
    positive = qrs > floor + least
    first = xp.where(positive, time, time.size).min(-1, keepdims=True)

    def height(values: Array, where: Array) -> Values:
        tallest = xp.where(where, values, 0).max(-1)
        return if_whole(xp, qrs, xp.where(tallest > least[..., 0], tallest, np.nan))

    return -height(-qrs, time < first), height(qrs, positive), -height(-qrs, time > first)


def nearest(
    xp: Any, signals: Signals, places: Float[Array, "*signals beats k"]
) -> Float[Array, "*signals beats k"]:
    """Return the sample nearest to each position, or NaN outside the signal."""
    inside = (places >= 0) & (places <= signals.shape[-1] - 1)
    index = xp.rint(xp.where(inside, places, 0)).astype(np.int32)
    return xp.where(inside, xp.take_along_axis(signals[..., None, :], index, -1), np.nan)
