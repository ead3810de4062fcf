"""Deriving a sampling rate, and the gaps where rows are missing, from the times of a file's rows.

Three kinds of irregularity are handled. With jitter, rows are stamped late and later rows catch up.
With a gap, whole rows are lost. With a stall, the logger pauses for any fraction of a sample period
and never catches up.
"""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from ecgjax.io.rates import UNKNOWN

MAX_GAP_RATIO = 20  # the missing samples may be this many times as many as the rows
MIN_GAP_LIMIT = 1 << 20  # this many samples may be missing, however few rows there are
PACKET = 128  # among this many consecutive rows, at least one is assumed to arrive on time


class Timeline(NamedTuple):
    """The positions of a file's rows on a regular grid of samples."""

    fs: float
    places: Int[np.ndarray, " rows"] | range  # the sample index of each row
    jittered: bool = False  # whether the times scatter, so that `fs` is only an estimate

    def place(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " n"]:
        """Return a column's values on the grid, with NaN in the gaps."""
        if self.places[-1] + 1 == len(values):
            return values
        samples = np.full(self.places[-1] + 1, np.nan)
        samples[self.places] = values
        return samples


def from_times(
    seconds: Float[np.ndarray, " rows"], resolution: float, given: float | None
) -> Timeline:
    """Return the timeline of rows with these times, which were rounded to `resolution` seconds.

    `given` is the user's sampling rate. It is used if the times are unusable, if they jitter, or if
    they agree with it.
    """
    try:
        timeline = _fit(seconds, resolution)
    except ValueError as error:
        if not given:
            raise
        warnings.warn(
            f"ignored its times, and so any gaps: {str(error).split('. ')[0]}", stacklevel=2
        )
        return Timeline(given, range(len(seconds)))
    if given and (timeline.jittered or math.isclose(given, timeline.fs, rel_tol=1e-3)):
        if not math.isclose(given, timeline.fs, rel_tol=0.02):
            warnings.warn(f"its times suggest {timeline.fs:g} Hz, not {given:g}", stacklevel=2)
        timeline = timeline._replace(fs=given)
    return warn_of_gaps(timeline)


def from_stamps(stamps: Float[np.ndarray, " rows"], unit: float, given: float | None) -> Timeline:
    """Return the timeline for timestamps as the file stores them, in units of `unit` seconds."""
    origin = next(iter(stamps[np.isfinite(stamps)]), 0)
    return from_times((stamps - origin) * unit, resolution_of(stamps) * unit, given)


def from_counter(counter: Float[np.ndarray, " rows"], modulus: int, fs: float) -> Timeline:
    """Return the timeline of rows that carry a sample counter which wraps at `modulus`.

    Jumps in the counter reveal lost rows, but the length of a gap is known only modulo `modulus`.
    """
    steps = np.diff(np.nan_to_num(counter).clip(0, modulus)).astype(int) % modulus
    usual = np.bincount(steps, minlength=2).argmax()
    steps = np.maximum(steps // usual, 1) if usual else np.ones_like(steps)
    check_gaps(steps.sum() - steps.size, len(counter))
    return warn_of_gaps(Timeline(fs, np.r_[0, steps.cumsum()]))


def warn_of_gaps(timeline: Timeline) -> Timeline:
    """Warn if the timeline has gaps, and return it unchanged."""
    jumps = np.flatnonzero(np.diff(timeline.places) > 1)
    if jumps.size:
        lost, first = timeline.places[-1] + 1 - len(timeline.places), (jumps[0] + 1) / timeline.fs
        warnings.warn(
            f"{lost} samples are missing, and NaN, in {jumps.size} gap(s) from {first:.3f} s on",
            stacklevel=2,
        )
    return timeline


def check_gaps(missing: float, rows: int) -> None:
    """Raise if too many samples are `missing` for a file of `rows` rows."""
    if not missing <= max(MAX_GAP_RATIO * rows, MIN_GAP_LIMIT):
        raise ValueError(
            f"its times jump by {missing:,.0f} samples, and it holds {rows:,}. Split it there"
        )


def resolution_of(values: Float[np.ndarray, " n"]) -> float:
    """Return the last decimal place that any value uses, or the floats' precision if coarser."""
    values = values[np.isfinite(values)]
    noise = 4 * np.spacing(np.abs(values).max(initial=1))
    digits = (k for k in range(10) if np.all(np.abs(np.round(values, k) - values) <= noise))
    if np.array_equal(single := values.astype(np.float32), values):
        return max(10.0 ** -next(digits, 10), float(np.spacing(np.abs(single).max(initial=1))))
    return max(10.0 ** -next(digits, 10), noise)


def _fit(seconds: Float[np.ndarray, " rows"], resolution: float) -> Timeline:
    """Fit a timeline with jitter and gaps, or with stalls if those explain the times better."""
    rows = np.flatnonzero(np.isfinite(seconds))
    times = seconds[rows] - seconds[rows[:1]]
    if rows.size < 2 or times[-1] <= 0:
        raise ValueError(f"its times do not increase, so {UNKNOWN}")
    step, lost, scatter = _lost_rows(times, rows)
    try:
        fitted = _fit_grid(seconds, resolution, lost, 2 * scatter)
    except ValueError:  # lost rows do not explain the times, but stalls may
        stalled = _fit_stalls(seconds, resolution) or _fit_stalls(seconds, resolution, hidden=True)
        if stalled:
            return stalled
        raise
    # Frequent stalls look like jitter at a lower sampling rate, but that fit places rows far from
    # their times. So try stalls if some row is more than 1.5 samples off.
    if (error := _largest_error(fitted, seconds)) > 1.5:
        stalled = _fit_stalls(seconds, resolution)
        if stalled and _largest_error(stalled, seconds) < min(error / 2, 1.5):
            return stalled
    return fitted


def _largest_error(timeline: Timeline, seconds: Float[np.ndarray, " rows"]) -> float:
    """Return the largest distance, in samples, between a row's position and its time."""
    errors = np.asarray(timeline.places) - timeline.fs * seconds
    return float(np.nanmax(np.abs(errors - np.nanmedian(errors))))


def _fit_grid(
    seconds: Float[np.ndarray, " rows"], resolution: float, lost: np.ndarray, slack: float
) -> Timeline:
    """Fit a sampling rate to the times, given the lost samples. Raise if the fit is poor.

    `lost` is the number of samples that are missing before each row that has a time, except the
    first such row. An error of `slack` seconds in the times is tolerated.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    times = seconds[rows] - seconds[rows[0]]
    check_gaps(lost.sum(), rows.size)
    before = np.zeros(len(seconds), int)
    before[rows[1:]] = lost
    index = np.arange(len(seconds)) + before.cumsum()
    step, start = np.polyfit(index[rows], times, 1)
    drift = np.abs(times - start - step * index[rows])
    # A clock may wander a little over a long recording.
    allowed = max(1.01 * resolution, 0.3 * step, slack, 1e-4 * times[-1])
    if step <= 0 or lost.min() < 0 or np.quantile(drift, 0.95) > allowed:
        worst = np.abs(np.diff(times) - step * np.diff(index[rows])).argmax()
        worst = lost.argmin() if lost.min() < 0 else worst
        raise ValueError(
            f"its times are uneven: {np.diff(times)[worst]:.6g} s pass after sample "
            f"{rows[worst] + 1}, where {step:.6g} s is usual. To ignore the times, give --fs"
        )
    # Choose the sampling rate with the fewest decimals that is within the fit's uncertainty.
    uncertainty = 2 * np.quantile(drift, 0.95) / times[-1] + 1e-9
    rates = (round(1 / step, digits) for digits in range(10))
    fs = float(next((rate for rate in rates if abs(rate * step - 1) <= uncertainty), 1 / step))
    return Timeline(fs, index, bool(drift.max() > max(1.01 * resolution, 0.3 * step)))


def _lost_rows(times: np.ndarray, rows: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Estimate the sample period and find the lost rows.

    A row that is merely late is followed by rows that catch up, whereas after a gap all rows stay
    late. So a jump in the times counts as a gap only if the minimum delay over a window jumps too.

    Args:
        times: The times in seconds of the rows that have one.
        rows: The indices of those rows.

    Returns:
        The period in seconds, the number of rows lost before each time but the first, and the
        typical scatter of the times in seconds.
    """
    steps = np.diff(times) / np.diff(rows)
    usual = np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)
    regular = usual.mean() > 0.9
    lag = int(np.clip(rows.size // 8, 1, 2 * PACKET))
    spans = (times[lag:] - times[:-lag]) / (rows[lag:] - rows[:-lag])
    near = np.abs(spans - np.median(spans)) <= 0.1 * np.median(spans)
    step = steps[usual].mean() if regular else spans[near].mean() if near.any() else 0
    if not step > 0:
        raise ValueError(f"its times do not increase steadily, so {UNKNOWN}")
    delay, width = times - step * rows, PACKET if not regular else 4
    block = min(width, delay.size)
    blocks = delay[: delay.size // block * block]
    scatter = 0 if regular else np.median(np.ptp(blocks.reshape(-1, block), axis=1))
    floor = ndimage.minimum_filter1d(np.pad(delay, width, "edge"), width, origin=-(width // 2))
    shift, jump = floor[width + 1 :][: steps.size] - floor[2:][: steps.size], np.diff(delay)
    threshold = max(0.5 * step, 1.5 * scatter)
    persists = (np.abs(jump) > threshold) & (shift * np.sign(jump) > 0.7 * threshold)
    return step, np.round(np.where(persists, jump if regular else shift, 0) / step), scatter


def _fit_stalls(
    seconds: Float[np.ndarray, " rows"], resolution: float, hidden: bool = False
) -> Timeline | None:
    """Fit the timeline of a steady logger that sometimes stalls. Return None if it does not fit.

    A stall may last any fraction of a sample period. Whenever the stalls add up to a whole period,
    one sample counts as lost.

    With `hidden`, stalls may be shorter than the resolution of the times, so that only their sum is
    visible. The period is then the median step, or that of the next higher whole number of hertz.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    counts, elapsed = np.diff(rows), np.diff(seconds[rows])
    median = np.median(elapsed / counts)
    jitter = max(5 * np.median(np.abs(elapsed - median * counts)), 0.02 * median)
    steady = np.abs(elapsed - median * counts) <= max(1.01 * resolution, jitter)
    if steady.mean() < 0.75 or elapsed.min() < 0 or not elapsed[steady].any():
        return None
    step = elapsed[steady].sum() / counts[steady].sum()
    # Without stalls, the steps of rounded times take only the two values on either side of the
    # period. A longer step therefore contains a stall, unless shorter steps compensate for it.
    excess = elapsed - step * counts
    catches_up = np.mean((excess < -0.99 * resolution) | (elapsed == 0)) > 0.002
    if resolution > jitter and not catches_up:
        steady &= excess < 0.99 * resolution
        step = elapsed[steady].sum() / counts[steady].sum()
    if hidden:
        use_median = 0.9 * step < median < step
        if resolution <= jitter or (catches_up and not use_median):
            return None
        step, steady[:] = median if use_median else 1 / math.ceil(1 / step - 1e-6), False
    delay = np.cumsum(np.where(steady, 0, elapsed - step * counts))
    # Keep only the delay that is never made up.
    lasting = np.minimum.accumulate(delay[::-1])[::-1].clip(0)
    with suppress(ValueError):
        return _fit_grid(seconds, resolution, np.diff(np.round(lasting / step), prepend=0), step)
    return None
