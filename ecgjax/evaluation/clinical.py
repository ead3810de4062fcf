"""Clinical metrics: how a method changes wave amplitudes, the QT interval and the number of beats.

The beats and their wave boundaries come from the clean reference, and a method's output is measured
at those positions. The output is never delineated itself, since `delineate` would denoise it first.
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

TANGENT_SECONDS = 0.02  # a tangent is fitted over this time on each side of its point
T_MARGIN_SECONDS = 0.06  # the search for a tangent ends this long after the reference's T wave
# The output has a T wave only if its tangent has more than this fraction of the reference's slope.
MIN_T_DESCENT = 0.2
MAX_QT_ERROR = 200  # ms; the cap on the QT error, and the error of an output without a T wave
# A fraction of the QRS height. A beat below it is erased, and a new deflection above it is a beat.
MIN_QRS = 0.5
FLANK_SECONDS = 0.06  # a deflection's height is measured from the samples this far on each side
SMOOTHING_SECONDS = 0.008  # half-width of the smoothing that suppresses one-sample spikes
FRAME_SECONDS = 0.04  # the length of the frames in which false beats are counted
# A false beat lies more than BEAT_FRAMES from every true beat, and is the largest deflection within
# REFRACTORY_FRAMES on each side.
BEAT_FRAMES, REFRACTORY_FRAMES = 2, 5

Signals = Float[Array, "records leads n"]
ByBeat = Float[Array, "records leads beats"]


class Reference(NamedTuple):
    """The measurements of the clean records, which every output is compared with.

    Positions are in samples. Amplitudes are relative to each beat's isoelectric level.
    """

    marks: Waves
    qrs_peak: ByBeat  # the position of the largest deflection
    qrs_height: ByBeat  # the amplitude at `qrs_peak`, with its sign
    st_60: ByBeat  # the amplitude 60 ms after the J point
    t_peak: ByBeat
    t_height: ByBeat
    t_polarity: ByBeat  # 1 for an upright T wave, and -1 for an inverted one
    t_limit: ByBeat  # the last position at which a tangent is fitted
    t_end: ByBeat  # the end of the T wave, by the tangent method
    t_descent: ByBeat  # how far that tangent descends per sample


def reference_of(clean: Signals, fs: float) -> Reference:
    """Delineate and measure the clean records. Their padding must be NaN."""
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
    end, descent = _tangent(read, t_peak, limit, polarity)
    # A T wave that does not return towards the isoelectric level has no end by this method.
    end = jnp.where((end > t_peak) & (end < latest), end, jnp.nan)
    heights = read.at(qrs_peak), read.st_60(marks), t_peak, read.at(t_peak)
    return Reference(marks, qrs_peak, *heights, polarity, limit, end, descent)


@jax.jit
def scores(reference: Reference, clean: Signals, output: Signals) -> dict[str, Array]:
    """Return each metric in `NAMES`, with one value for each record.

    A value is NaN if the reference lacks the wave that the metric measures.
    """
    marks = reference.marks
    read = amplitudes.reader(jnp, output, marks.qrs_on, marks._fs)
    has_beats = jnp.isfinite(reference.qrs_height).any((1, 2))

    def mean(errors: ByBeat) -> Array:
        return jnp.nanmean(jnp.abs(errors), (1, 2))

    end, descent = _tangent(read, reference.t_peak, reference.t_limit, reference.t_polarity)
    shift = jnp.minimum(jnp.abs(end - reference.t_end) * (1000 / read.fs), MAX_QT_ERROR)
    shift = jnp.where(descent > MIN_T_DESCENT * reference.t_descent, shift, MAX_QT_ERROR)
    is_kept = (read.qrs(marks) / reference.qrs_height[..., None] >= MIN_QRS).any(-1)
    erased = (jnp.isfinite(reference.qrs_height) & ~is_kept).any(1)
    invented = _false_beats(reference, clean, output)
    return {
        "r_error": mean(read.at(reference.qrs_peak) - reference.qrs_height),
        "st_error": mean(read.st_60(marks) - reference.st_60),
        "t_error": mean(read.at(reference.t_peak) - reference.t_height),
        "qt_error": mean(jnp.where(jnp.isnan(reference.t_end), jnp.nan, shift)),
        "beats_erased": jnp.where(has_beats, erased.sum(-1), jnp.nan),
        "beats_drawn": jnp.where(has_beats, invented.sum(-1), jnp.nan),
    }


def _tangent(read: Reader, peak: ByBeat, limit: ByBeat, polarity: ByBeat) -> tuple[ByBeat, ByBeat]:
    """Return the end of each T wave by the tangent method, and the tangent's descent per sample.

    A tangent is the least-squares line through the samples around a point. The T wave ends where
    the steepest tangent between `peak` and `limit` meets the isoelectric level. An inverted T wave
    is flipped first, so the descent is never negative.
    """
    radius = max(round(TANGENT_SECONDS * read.fs), 1)
    lags = np.unique(np.round(np.linspace(-radius, radius, 11))).astype(peak.dtype)
    centres = jnp.rint(spaced(peak, limit, amplitudes.SLOW_WAVE_POINTS))
    wave = polarity[..., None] * jnp.stack([read.along(centres + lag) for lag in lags])
    height = wave.mean(0)
    descent = -(wave * lags[:, None, None, None, None]).sum(0) / (lags @ lags)
    descent = jnp.where(descent > 0, descent, 0)  # also replaces the NaN past the end of the record
    ends = centres + height / jnp.where(descent > 0, descent, jnp.nan)
    return jnp.take_along_axis(ends, descent.argmax(-1)[..., None], -1)[..., 0], descent.max(-1)


def _false_beats(
    reference: Reference, clean: Signals, output: Signals
) -> Bool[Array, "records frames"]:
    """Mark the frames where any output lead has a QRS-like deflection that the reference lacks."""
    fs = reference.marks._fs
    width = round(FRAME_SECONDS * fs)
    heights = jnp.minimum(_deflection(output, fs), _deflection(output - clean, fs))
    median_qrs = intervals.median(jnp, jnp.abs(reference.qrs_height), 1)
    by_frame = segments(heights, width).max(-1)
    ratios = jnp.nan_to_num(by_frame / median_qrs[..., None], posinf=0).max(1)

    def peaks(ratios: Float[Array, " frames"], beats: Float[Array, " beats"]) -> Array:
        frames = jnp.nan_to_num(beats // width, nan=ratios.size).astype(int)
        has_beat = jnp.zeros(ratios.size, bool).at[frames].set(True, mode="drop")
        ratios = jnp.where(neighbours(has_beat, BEAT_FRAMES).any(0), 0, ratios)
        nearby = neighbours(ratios, REFRACTORY_FRAMES)
        return (nearby.argmax(0) == REFRACTORY_FRAMES) & (nearby.max(0) > MIN_QRS)

    return jax.vmap(peaks)(ratios, reference.marks.beat)


def _deflection(signals: Signals, fs: float) -> Signals:
    """Return how far each sample lies above both of its flanks, or below both.

    The flanks are the samples `FLANK_SECONDS` before and after it. The result is the smaller of the
    two distances, or zero if the sample's value lies between those of its flanks.
    """

    def around(x: Signals, seconds: float) -> tuple[Signals, Signals]:
        lag = max(round(seconds * fs), 1)
        padded = jnp.pad(x, ((0, 0), (0, 0), (lag, lag)), constant_values=jnp.nan)
        return padded[..., : -2 * lag], padded[..., 2 * lag :]

    smooth = signals / 2 + sum(around(signals, SMOOTHING_SECONDS)) / 4
    left, right = (smooth - flank for flank in around(smooth, FLANK_SECONDS))
    return jnp.where(left * right > 0, jnp.minimum(jnp.abs(left), jnp.abs(right)), 0)
