"""The cardiac phase of every sample: zero at an R peak, from −π to π."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.vectors import counts_up_to

# Shares of a beat, after and before its R peak, that keep their pace when the interval changes.
SYSTOLE, LEAD_IN = 0.5, 0.3
MAX_DEVIATION = 0.3  # that one interval counts for, so that a pause does not pass for the rhythm
SLOWEST_PACE = 1e-4  # radians a sample: 48 beats a minute at 50 kHz


class Rhythm(NamedTuple):
    interval: Float[Array, ""]  # the median RR interval, in samples
    spread: Float[Array, ""]  # its relative deviation


def wrap(angle: Array) -> Array:
    return angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))


def rhythm(beats: Beats, grid: Grid) -> Rhythm:
    intervals = jnp.where(beats.used[1:], jnp.diff(beats.position), jnp.nan)
    interval = jnp.maximum(jnp.nan_to_num(jnp.nanmedian(intervals), nan=grid.fs), 2)
    deviation = jnp.nanmean(jnp.minimum(jnp.abs(intervals / interval - 1), MAX_DEVIATION))
    return Rhythm(interval, jnp.nan_to_num(deviation))


def beats_so_far(position: Float[Array, " slots"], used: Array, length: int) -> Int[Array, " n"]:
    """For each sample, how many of the beats lie at or before it."""
    first = jnp.clip(jnp.ceil(position).astype(int), 0, length)
    return counts_up_to(first, used, length)


def assign(beats: Beats, interval: Float[Array, ""], grid: Grid) -> Float[Array, " n"]:
    """Phase runs at the median pace around each R peak, and diastole takes up the slack.

    A phase that is linear from peak to peak would stretch the QRS with the interval, and spread
    one beat's waves over a pause.
    """
    # The beats beyond both ends lie outside the window, so that none is drawn inside it.
    outside = 0.1 * grid.fs
    last = jnp.max(beats.position, where=beats.used, initial=0)
    before = jnp.minimum(jnp.where(beats.used[0], beats.position[0], 0) - interval, -outside)
    after = jnp.maximum(last + interval, grid.length + outside)
    knots = jnp.hstack([before, jnp.where(beats.used, beats.position, after), after])
    beat, time = beats_so_far(beats.position, beats.used, grid.length), jnp.arange(grid.length)
    previous, following = knots[beat], knots[beat + 1]
    return cycle_phase(time - previous, following - previous, interval)


def linear_phase(peaks: Float[Array, " slots"], length: int) -> Float[Array, " n"]:
    """Linear from peak to peak, and on beyond both ends. Unused slots are negative or NaN."""
    used, time = peaks >= 0, jnp.arange(length)
    passed = jnp.searchsorted(jnp.where(used, peaks, jnp.inf), time.astype(peaks.dtype), "right")
    beat, peaks = jnp.maximum(jnp.minimum(passed, used.sum() - 1) - 1, 0), jnp.where(used, peaks, 0)
    turns = (time - peaks[beat]) / nonzero(peaks[beat + 1] - peaks[beat])
    return jnp.where(used.sum() > 1, 2 * jnp.pi * (turns - jnp.round(turns)), jnp.nan)


def rhythm_of_phase(phase: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean step in radians, and the steps' relative deviation. NaN marks no phase."""
    known = jnp.isfinite(phase)
    steps, share = wrap(jnp.diff(jnp.where(known, phase, 0))), known[1:] & known[:-1]
    share /= nonzero(share.sum())
    pace = jnp.maximum(share @ steps, SLOWEST_PACE)
    return pace, share @ jnp.minimum(jnp.abs(steps / pace - 1), MAX_DEVIATION)


def cycle_phase(since: Array, length: Array, interval: Array) -> Array:
    """The phase `since` samples into an RR interval of `length`, where `interval` is usual."""
    short = jnp.minimum(length, interval)
    slack = (since - SYSTOLE * short) / jnp.maximum(length - (SYSTOLE + LEAD_IN) * short, 1e-3)
    return wrap(2 * jnp.pi * (since + jnp.clip(slack, 0, 1) * (interval - length)) / interval)
