"""From the times of a file's rows to a rate, and to gaps where rows are missing."""

import math
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from ecgjax.io.rates import UNKNOWN

MAX_GAPS, FEW_SAMPLES = 20, 1 << 20  # gaps may be so many times the rows, or this many samples
PACKET = 128  # rows; within so many, one arrives on time


class Timeline(NamedTuple):
    fs: float
    places: Int[np.ndarray, " rows"] | range  # each row's sample
    jittered: bool = False  # so that the rate is only a fit

    def place(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " n"]:
        if self.places[-1] + 1 == len(values):
            return values
        samples = np.full(self.places[-1] + 1, np.nan)
        samples[self.places] = values
        return samples


def from_times(
    seconds: Float[np.ndarray, " rows"], resolution: float, given: float | None
) -> Timeline:
    """Times were rounded to `resolution`. The user's rate, if `given`, stands in for poor ones."""
    try:
        timeline = _fitted(seconds, resolution)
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
    return announced(timeline)


def from_stamps(stamps: Float[np.ndarray, " rows"], unit: float, given: float | None) -> Timeline:
    """From times as a file has them, in units of so many seconds."""
    origin = next(iter(stamps[np.isfinite(stamps)]), 0)
    return from_times((stamps - origin) * unit, resolution_of(stamps) * unit, given)


def from_counter(counter: Float[np.ndarray, " rows"], modulus: int, fs: float) -> Timeline:
    """A counter that wraps tells of lost rows, though only up to its modulus."""
    steps = np.diff(np.nan_to_num(counter).clip(0, modulus)).astype(int) % modulus
    usual = np.bincount(steps, minlength=2).argmax()
    steps = np.maximum(steps // usual, 1) if usual else np.ones_like(steps)
    check_gaps(steps.sum() - steps.size, len(counter))
    return announced(Timeline(fs, np.r_[0, steps.cumsum()]))


def announced(timeline: Timeline) -> Timeline:
    jumps = np.flatnonzero(np.diff(timeline.places) > 1)
    if jumps.size:
        lost, first = timeline.places[-1] + 1 - len(timeline.places), (jumps[0] + 1) / timeline.fs
        warnings.warn(
            f"{lost} samples are missing, and NaN, in {jumps.size} gap(s) from {first:.3f} s on",
            stacklevel=2,
        )
    return timeline


def check_gaps(missing: float, held: int) -> None:
    if not missing <= max(MAX_GAPS * held, FEW_SAMPLES):
        raise ValueError(
            f"its times jump by {missing:,.0f} samples, and it holds {held:,}. Split it there"
        )


def resolution_of(values: Float[np.ndarray, " n"]) -> float:
    """The last decimal place that any of the values uses."""
    values = values[np.isfinite(values)]
    noise = 4 * np.spacing(np.abs(values).max(initial=1))
    digits = (k for k in range(10) if np.all(np.abs(np.round(values, k) - values) <= noise))
    if np.array_equal(single := values.astype(np.float32), values):
        return max(10.0 ** -next(digits, 10), float(np.spacing(np.abs(single).max(initial=1))))
    return max(10.0 ** -next(digits, 10), noise)


def _fitted(seconds: Float[np.ndarray, " rows"], resolution: float) -> Timeline:
    rows = np.flatnonzero(np.isfinite(seconds))
    times = seconds[rows] - seconds[rows[:1]]
    if rows.size < 2 or times[-1] <= 0:
        raise ValueError(f"its times do not increase, so {UNKNOWN}")
    step, lost, scatter = _lost_rows(times, rows)
    try:
        fitted = _on_a_grid(seconds, resolution, lost, 2 * scatter)
    except ValueError:  # whole rows do not explain the times, and stalls may
        if stalled := _stalled(seconds, resolution) or _stalled(seconds, resolution, hidden=True):
            return stalled
        raise
    # Frequent stalls pass for jitter at a lower rate, which leaves rows far from their times.
    if (error := _largest_error(fitted, seconds)) > 1.5:
        stalled = _stalled(seconds, resolution)
        if stalled and _largest_error(stalled, seconds) < min(error / 2, 1.5):
            return stalled
    return fitted


def _largest_error(timeline: Timeline, seconds: Float[np.ndarray, " rows"]) -> float:
    """In samples, between a row's place and its time."""
    errors = np.asarray(timeline.places) - timeline.fs * seconds
    return float(np.nanmax(np.abs(errors - np.nanmedian(errors))))


def _on_a_grid(
    seconds: Float[np.ndarray, " rows"], resolution: float, lost: np.ndarray, slack: float
) -> Timeline:
    """With `lost` samples before each timed row but the first. Times may be `slack` seconds off."""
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
    # The simplest rate that explains the times.
    doubt = 2 * np.quantile(drift, 0.95) / times[-1] + 1e-9
    rates = (round(1 / step, digits) for digits in range(10))
    fs = float(next((rate for rate in rates if abs(rate * step - 1) <= doubt), 1 / step))
    return Timeline(fs, index, bool(drift.max() > max(1.01 * resolution, 0.3 * step)))


def _lost_rows(times: np.ndarray, rows: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The usual step, the rows lost before each time but the first, and how far times scatter.

    A row that is only late is followed by rows that catch up. After a gap, all stay late.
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
    late, width = times - step * rows, PACKET if not regular else 4
    blocks = late[: late.size // min(width, late.size) * min(width, late.size)]
    scatter = 0 if regular else np.median(np.ptp(blocks.reshape(-1, min(width, late.size)), axis=1))
    floor = ndimage.minimum_filter1d(np.pad(late, width, "edge"), width, origin=-(width // 2))
    shift, jump = floor[width + 1 :][: steps.size] - floor[2:][: steps.size], np.diff(late)
    least = max(0.5 * step, 1.5 * scatter)
    stays = (np.abs(jump) > least) & (shift * np.sign(jump) > 0.7 * least)
    return step, np.round(np.where(stays, jump if regular else shift, 0) / step), scatter


def _stalled(
    seconds: Float[np.ndarray, " rows"], resolution: float, hidden: bool = False
) -> Timeline | None:
    """That of a steady logger that now and then waits, if this explains the times.

    A wait may be any part of a sample. Each time that they add up to one, one counts as lost.
    With `hidden`, waits may be shorter than the times' resolution, so that only their sum shows.
    The period is then the usual step, or that of the next whole number of hertz.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    counts, passed = np.diff(rows), np.diff(seconds[rows])
    usual = np.median(passed / counts)
    jitter = max(5 * np.median(np.abs(passed - usual * counts)), 0.02 * usual)
    steady = np.abs(passed - usual * counts) <= max(1.01 * resolution, jitter)
    if steady.mean() < 0.75 or passed.min() < 0 or not passed[steady].any():
        return None
    step = passed[steady].sum() / counts[steady].sum()
    # Rounded times step by the two values beside the period, so a longer step holds a wait,
    # unless there are shorter ones to make up for it.
    excess = passed - step * counts
    catches_up = np.mean((excess < -0.99 * resolution) | (passed == 0)) > 0.002
    if resolution > jitter and not catches_up:
        steady &= excess < 0.99 * resolution
        step = passed[steady].sum() / counts[steady].sum()
    if hidden:
        is_usual = 0.9 * step < usual < step
        if resolution <= jitter or (catches_up and not is_usual):
            return None
        step, steady[:] = usual if is_usual else 1 / math.ceil(1 / step - 1e-6), False
    delay = np.cumsum(np.where(steady, 0, passed - step * counts))
    lasting = np.minimum.accumulate(delay[::-1])[::-1].clip(0)  # and not caught up on later
    with suppress(ValueError):
        return _on_a_grid(seconds, resolution, np.diff(np.round(lasting / step), prepend=0), step)
    return None
