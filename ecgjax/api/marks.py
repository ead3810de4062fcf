"""Keeping the beats' marks on one wave of the QRS, from each window to the next.

A window marks its largest deflection. Where S grows past R, neighbours disagree, and the step
between their marks would pass for an RR interval. So the lobes are chosen along the whole signal,
as the cheapest path, on which such a step costs far more than a smaller lobe does.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ecgjax.api.layout import Layout
from ecgjax.beats.peaks import Beats
from ecgjax.execution.arrays import array_module
from ecgjax.windows import SAME_BEAT_SECONDS, Windows

COMPARED = 5  # of a window's first beats, which the window before it has too
SAME_WAVE_SECONDS = 0.012
STEP = 40.0  # against a lobe's cost, which is about one at most


def peaks_of(layout: Layout, beats: Beats) -> Int[Array, "*records k"]:
    peaks = layout.windows.join_peaks(steady(layout, beats))[0]
    return peaks.reshape(*layout.records, peaks.shape[-1])


def steady(layout: Layout, beats: Beats) -> Int[Array, "records windows slots"]:
    """Each window's peaks."""
    return moved(layout, beats, offsets(layout, beats))


def moved(
    layout: Layout, beats: Beats, offset: Float[Array, "records windows 1"] | None
) -> Int[Array, "records windows slots"]:
    xp, peaks = array_module(beats), layout.by_record(beats.peak)
    if offset is None:
        return peaks
    last = layout.windows.length - 1
    return xp.where(peaks < 0, -1, xp.clip(peaks + xp.round(offset).astype(np.int32), 0, last))


def offsets(layout: Layout, beats: Beats) -> Float[Array, "records windows 1"] | None:
    """The samples from each window's own marks to the lobe that is chosen for it."""
    xp, peaks, windows = array_module(beats), layout.by_record(beats.peak), layout.windows
    if windows.count == 1 or beats.lobes is None:
        return None
    offset, cost = map(layout.by_record, beats.lobes)
    costs = STEP * _steps(xp, peaks, offset, windows) + cost[:, 1:, None]
    before = _products(xp, costs) + cost[:, :1, :, None]
    after = _products(xp, costs[:, ::-1].swapaxes(-1, -2))[:, ::-1]
    through = xp.concatenate([cost[:, :1], before.min(-2)], 1)
    through += xp.concatenate([after.min(-2), 0 * cost[:, :1]], 1)
    return xp.take_along_axis(offset, through.argmin(-1)[..., None], -1)


def _steps(xp: Any, peaks: Array, offset: Array, windows: Windows) -> Array:
    """For each lobe of a window and each of the next: whether their marks are on other waves."""
    earlier, later = peaks[:, :-1, None], peaks[:, 1:, :COMPARED, None]
    apart = later + np.diff(windows.starts).astype(np.int32)[:, None, None] - earlier
    same = (earlier >= 0) & (later >= 0) & (xp.abs(apart) < SAME_BEAT_SECONDS * windows.fs)
    # One shared beat that lines up is enough, since an ectopic one need not.
    moved = (offset[:, 1:, None] - offset[:, :-1, :, None])[..., None]
    late = (apart * same).sum(-1)[:, :, None, None] + moved
    lines_up = xp.abs(late) <= max(SAME_WAVE_SECONDS * windows.fs, 1)
    shared = same.any(-1)[:, :, None, None]
    return (shared.sum(-1) >= 2) & ~(shared & lines_up).any(-1)


def _products(xp: Any, costs: Float[Array, "records steps lobes lobes"]) -> Array:
    """The cheapest way from each lobe at the start to each after every step, by doubling."""
    for reach in 2 ** np.arange((costs.shape[1] - 1).bit_length()):
        joined = (costs[:, :-reach, :, :, None] + costs[:, reach:, None]).min(-2)
        costs = xp.concatenate([costs[:, :reach], joined], 1)
    return costs
