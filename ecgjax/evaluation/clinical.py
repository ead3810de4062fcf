"""What a method changes of the things that a clinician reads.

The beats and the boundaries of their waves are those of the clean reference. The output is only
read at those places and is never delineated, since `delineate` would denoise it first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.api.measuring import amplitudes, intervals, waves
from ecgjax.api.measuring.amplitudes import Reader, highest, spaced
from ecgjax.api.measuring.waves import Waves
from ecgjax.conditioning.grid import neighbours, segments

NAMES = ("r_error", "st_error", "t_error", "qt_error", "beats_erased", "beats_drawn")

TANGENT_SECONDS = 0.02  # to each side of a point, over which its tangent is fitted
T_MARGIN_SECONDS = 0.06  # after the reference's end of T, in which a tangent is still looked for
MIN_T_FALL = 0.2  # of the slope of the reference's tangent, for the output to have a T wave
MAX_QT_ERROR = 200  # ms; an output without a T wave gets this
MIN_QRS = 0.5  # of a QRS's height: less is erased, and a new deflection of more is drawn
FLANK_SECONDS = 0.06  # to each side of a deflection, from where its height is taken
SMOOTHING_SECONDS = 0.008  # to each side, so that a single sample is no deflection
FRAME_SECONDS = 0.04
BEAT_FRAMES, REFRACTORY_FRAMES = 2, 5  # to each side of a reference's beat, and of a drawn one

Signals = Float[Array, "records leads n"]
ByBeat = Float[Array, "records leads beats"]


class Reference(NamedTuple):
    """What is known of the clean records before any method runs."""

    marks: Waves
    qrs_peak: ByBeat  # the place of the largest deflection
    qrs_height: ByBeat  # signed
    st_60: ByBeat
    t_peak: ByBeat
    t_height: ByBeat
    t_polarity: ByBeat
    t_limit: ByBeat  # the last place at which a tangent is tried
    t_end: ByBeat  # by the tangent method
    t_fall: ByBeat  # of that tangent, in each sample


def reference_of(clean: Signals, fs: float) -> Reference:
    """`clean` has NaN for its padding."""
    found = waves.delineate_job(waves.prepare(clean, fs, {"lead_axis": 1}))
    return _reference(clean, waves.compacted(found.waves))


@jax.jit
def _reference(clean: Signals, marks: Waves) -> Reference:
    read = amplitudes.reader(jnp, clean, marks.qrs_on, marks._fs)
    places = spaced(marks.qrs_on, marks.qrs_off, read.qrs_points)
    qrs_peak = highest(jnp, places, jnp.abs(read.along(places)))
    t_peak, polarity = read.peak(marks.t_on, marks.t_peak, marks.t_off)

    next_start = jnp.fmin(marks.p_on, marks.qrs_on)[..., 1:]
    next_start = jnp.pad(next_start, ((0, 0), (0, 0), (0, 1)), constant_values=jnp.nan)
    latest = marks.t_off + T_MARGIN_SECONDS * read.fs
    limit = jnp.fmin(latest, next_start - TANGENT_SECONDS * read.fs)
    end, fall = _tangent(read, t_peak, limit, polarity)
    # A T wave that does not return towards the isoelectric level has no end by this method.
    end = jnp.where((end > t_peak) & (end < latest), end, jnp.nan)
    heights = read.at(qrs_peak), read.st_60(marks), t_peak, read.at(t_peak)
    return Reference(marks, qrs_peak, *heights, polarity, limit, end, fall)


@jax.jit
def scores(reference: Reference, clean: Signals, output: Signals) -> dict[str, Array]:
    """Each metric of `NAMES` for each record. It is NaN where the reference lacks the wave."""
    marks = reference.marks
    read = amplitudes.reader(jnp, output, marks.qrs_on, marks._fs)
    has_beats = jnp.isfinite(reference.qrs_height).any((1, 2))

    def mean(errors: ByBeat) -> Array:
        return jnp.nanmean(jnp.abs(errors), (1, 2))

    end, fall = _tangent(read, reference.t_peak, reference.t_limit, reference.t_polarity)
    late = jnp.minimum(jnp.abs(end - reference.t_end) * (1000 / read.fs), MAX_QT_ERROR)
    late = jnp.where(fall > MIN_T_FALL * reference.t_fall, late, MAX_QT_ERROR)
    is_kept = (read.qrs(marks) / reference.qrs_height[..., None] >= MIN_QRS).any(-1)
    erased = (jnp.isfinite(reference.qrs_height) & ~is_kept).any(1)
    drawn = _drawn(reference, clean, output)
    return {
        "r_error": mean(read.at(reference.qrs_peak) - reference.qrs_height),
        "st_error": mean(read.st_60(marks) - reference.st_60),
        "t_error": mean(read.at(reference.t_peak) - reference.t_height),
        "qt_error": mean(jnp.where(jnp.isnan(reference.t_end), jnp.nan, late)),
        "beats_erased": jnp.where(has_beats, erased.sum(-1), jnp.nan),
        "beats_drawn": jnp.where(has_beats, drawn.sum(-1), jnp.nan),
    }


def _tangent(read: Reader, peak: ByBeat, limit: ByBeat, polarity: ByBeat) -> tuple[ByBeat, ByBeat]:
    """Where the steepest tangent after a T wave's peak meets the isoelectric level, and its fall.

    A tangent is the least-squares line through the samples around a point.
    """
    reach = max(round(TANGENT_SECONDS * read.fs), 1)
    lags = np.unique(np.round(np.linspace(-reach, reach, 11))).astype(peak.dtype)
    centres = jnp.rint(spaced(peak, limit, amplitudes.SLOW_WAVE_POINTS))
    wave = polarity[..., None] * jnp.stack([read.along(centres + lag) for lag in lags])
    height, fall = wave.mean(0), -(wave * lags[:, None, None, None, None]).sum(0) / (lags @ lags)
    fall = jnp.where(fall > 0, fall, 0)  # NaN too, beyond the end of the record
    ends = centres + height / jnp.where(fall > 0, fall, jnp.nan)
    return jnp.take_along_axis(ends, fall.argmax(-1)[..., None], -1)[..., 0], fall.max(-1)


def _drawn(reference: Reference, clean: Signals, output: Signals) -> Bool[Array, "records frames"]:
    """The frames in which a lead of the output has a deflection like a QRS that is not there."""
    fs = reference.marks._fs
    width = round(FRAME_SECONDS * fs)
    heights = jnp.minimum(_deflection(output, fs), _deflection(output - clean, fs))
    usual = intervals.median(jnp, jnp.abs(reference.qrs_height), 1)
    shares = jnp.nan_to_num(segments(heights, width).max(-1) / usual[..., None], posinf=0).max(1)

    def peaks(shares: Float[Array, " frames"], beats: Float[Array, " beats"]) -> Array:
        frames = jnp.nan_to_num(beats // width, nan=shares.size).astype(int)
        has_beat = jnp.zeros(shares.size, bool).at[frames].set(True, mode="drop")
        shares = jnp.where(neighbours(has_beat, BEAT_FRAMES).any(0), 0, shares)
        nearby = neighbours(shares, REFRACTORY_FRAMES)
        return (nearby.argmax(0) == REFRACTORY_FRAMES) & (nearby.max(0) > MIN_QRS)

    return jax.vmap(peaks)(shares, reference.marks.beat)


def _deflection(signals: Signals, fs: float) -> Signals:
    """How far each sample stands out from both of its flanks, upwards or downwards."""

    def around(x: Signals, seconds: float) -> tuple[Signals, Signals]:
        lag = max(round(seconds * fs), 1)
        padded = jnp.pad(x, ((0, 0), (0, 0), (lag, lag)), constant_values=jnp.nan)
        return padded[..., : -2 * lag], padded[..., 2 * lag :]

    smooth = signals / 2 + sum(around(signals, SMOOTHING_SECONDS)) / 4
    left, right = (smooth - flank for flank in around(smooth, FLANK_SECONDS))
    return jnp.where(left * right > 0, jnp.minimum(jnp.abs(left), jnp.abs(right)), 0)
