"""The cardiac phase of every sample, which runs from −π to π and is zero at each R peak."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.vectors import counts_up_to

# The fractions of a cycle after and before an R peak in which the phase advances at the median
# heart rate, whatever the length of the current RR interval.
FIXED_AFTER, FIXED_BEFORE = 0.5, 0.3
# The cap on one RR interval's relative deviation from the median. Without it, one pause would make
# a regular rhythm look irregular.
MAX_DEVIATION = 0.3
MIN_PHASE_STEP = 1e-4  # radians a sample: 48 beats a minute at 50 kHz


class Rhythm(NamedTuple):
    interval: Float[Array, ""]  # the median RR interval, in samples
    spread: Float[Array, ""]  # the mean absolute deviation of the intervals, relative to the median


def wrap(angle: Array) -> Array:
    """Wrap an angle to the range from −π to π."""
    return angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))


def rhythm(beats: Beats, grid: Grid) -> Rhythm:
    intervals = jnp.where(beats.used[1:], jnp.diff(beats.position), jnp.nan)
    interval = jnp.maximum(jnp.nan_to_num(jnp.nanmedian(intervals), nan=grid.fs), 2)
    deviation = jnp.nanmean(jnp.minimum(jnp.abs(intervals / interval - 1), MAX_DEVIATION))
    return Rhythm(interval, jnp.nan_to_num(deviation))


def cumulative_beats(
    position: Float[Array, " slots"], used: Array, length: int
) -> Int[Array, " n"]:
    """Return, for each sample, the number of beats at or before it."""
    first = jnp.clip(jnp.ceil(position).astype(int), 0, length)
    return counts_up_to(first, used, length)


def assign(beats: Beats, interval: Float[Array, ""], grid: Grid) -> Float[Array, " n"]:
    """Return the phase of each sample, given the beats and their median RR interval.

    Around each R peak the phase advances at the median heart rate, and diastole absorbs the
    difference between the actual interval and the median. A phase that was linear from peak to peak
    would stretch the QRS with the interval, and spread the waves of one beat over a pause.
    """
    # Add a virtual beat before the first and after the last. Both lie outside the window, so that
    # the model puts no QRS where none was detected.
    outside = 0.1 * grid.fs
    last = jnp.max(beats.position, where=beats.used, initial=0)
    before = jnp.minimum(jnp.where(beats.used[0], beats.position[0], 0) - interval, -outside)
    after = jnp.maximum(last + interval, grid.length + outside)
    knots = jnp.hstack([before, jnp.where(beats.used, beats.position, after), after])
    beat, time = cumulative_beats(beats.position, beats.used, grid.length), jnp.arange(grid.length)
    previous, following = knots[beat], knots[beat + 1]
    return cycle_phase(time - previous, following - previous, interval)


def linear_phase(peaks: Float[Array, " slots"], length: int) -> Float[Array, " n"]:
    """Return a phase that is linear from peak to peak, and extrapolated beyond both ends.

    Unused slots of `peaks` are negative or NaN.
    """
    used, time = peaks >= 0, jnp.arange(length)
    passed = jnp.searchsorted(jnp.where(used, peaks, jnp.inf), time.astype(peaks.dtype), "right")
    beat, peaks = jnp.maximum(jnp.minimum(passed, used.sum() - 1) - 1, 0), jnp.where(used, peaks, 0)
    cycles = (time - peaks[beat]) / nonzero(peaks[beat + 1] - peaks[beat])
    return jnp.where(used.sum() > 1, 2 * jnp.pi * (cycles - jnp.round(cycles)), jnp.nan)


def rhythm_of_phase(phase: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the mean phase step in radians a sample, and the steps' relative mean deviation.

    Samples whose phase is NaN are ignored.
    """
    known = jnp.isfinite(phase)
    steps, weight = wrap(jnp.diff(jnp.where(known, phase, 0))), known[1:] & known[:-1]
    weight /= nonzero(weight.sum())
    mean_step = jnp.maximum(weight @ steps, MIN_PHASE_STEP)
    return mean_step, weight @ jnp.minimum(jnp.abs(steps / mean_step - 1), MAX_DEVIATION)


def cycle_phase(since: Array, length: Array, interval: Array) -> Array:
    """Return the phase at `since` samples after an R peak.

    `length` is the current RR interval and `interval` is the median one, both in samples.
    """
    short = jnp.minimum(length, interval)
    diastole_length = jnp.maximum(length - (FIXED_AFTER + FIXED_BEFORE) * short, 1e-3)
    progress = (since - FIXED_AFTER * short) / diastole_length  # from 0 to 1 during diastole
    return wrap(2 * jnp.pi * (since + jnp.clip(progress, 0, 1) * (interval - length)) / interval)
