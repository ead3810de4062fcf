"""Keeping the R peak on the same deflection of the QRS from one window to the next.

Each window marks the largest deflection of its QRS complexes. If S grows past R, neighbouring
windows disagree, and the jump between their marks would distort an RR interval. So one deflection
(a lobe) is chosen for each window by a shortest path over the whole signal, on which a jump costs
far more than the choice of a smaller lobe.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ecgjax.api.layout import Layout
from ecgjax.beats.peaks import Beats
from ecgjax.execution.arrays import array_module
from ecgjax.windows import SAME_BEAT_SECONDS, Windows

COMPARED = 5  # the number of a window's first beats that are sought in the window before it
SAME_WAVE_SECONDS = 0.012  # two windows' marks of a beat are on one lobe if they are this close
JUMP_COST = 40.0  # for comparison, choosing a smaller lobe costs about one at most


def peaks_of(layout: Layout, beats: Beats) -> Int[Array, "*records k"]:
    """Join the windows' peaks into those of each whole record."""
    peaks = layout.windows.join_peaks(aligned_peaks(layout, beats))[0]
    return peaks.reshape(*layout.records, peaks.shape[-1])


def aligned_peaks(layout: Layout, beats: Beats) -> Int[Array, "records windows slots"]:
    """Return each window's peaks, moved to the deflection of the QRS that `offsets` chooses."""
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
    """Return the shift in samples from each window's own R peaks to its chosen lobe.

    The result is None if there is only one window, or if `beats` has no lobes to choose from.
    """
    xp, peaks, windows = array_module(beats), layout.by_record(beats.peak), layout.windows
    if windows.count == 1 or beats.lobes is None:
        return None
    offset, cost = map(layout.by_record, beats.lobes)
    costs = JUMP_COST * _jumps(xp, peaks, offset, windows) + cost[:, 1:, None]
    before = _path_costs(xp, costs) + cost[:, :1, :, None]
    after = _path_costs(xp, costs[:, ::-1].swapaxes(-1, -2))[:, ::-1]
    through = xp.concatenate([cost[:, :1], before.min(-2)], 1)
    through += xp.concatenate([after.min(-2), 0 * cost[:, :1]], 1)
    return xp.take_along_axis(offset, through.argmin(-1)[..., None], -1)


def _jumps(xp: Any, peaks: Array, offset: Array, windows: Windows) -> Array:
    """Return whether the mark would jump, for each lobe of a window and each lobe of the next."""
    earlier, later = peaks[:, :-1, None], peaks[:, 1:, :COMPARED, None]
    apart = later + np.diff(windows.starts).astype(np.int32)[:, None, None] - earlier
    same = (earlier >= 0) & (later >= 0) & (xp.abs(apart) < SAME_BEAT_SECONDS * windows.fs)
    # There is no jump if even one beat in the overlap gets the same mark from both windows. Not all
    # beats have to, since an ectopic beat has other lobes.
    moved = (offset[:, 1:, None] - offset[:, :-1, :, None])[..., None]
    mismatch = (apart * same).sum(-1)[:, :, None, None] + moved
    lines_up = xp.abs(mismatch) <= max(SAME_WAVE_SECONDS * windows.fs, 1)
    shared = same.any(-1)[:, :, None, None]
    return (shared.sum(-1) >= 2) & ~(shared & lines_up).any(-1)


def _path_costs(xp: Any, costs: Float[Array, "records steps lobes lobes"]) -> Array:
    """Return the least cost from each lobe of the first window to each lobe of every later one.

    This is a prefix product of (min, +) matrices, computed by doubling.
    """
    for span in 2 ** np.arange((costs.shape[1] - 1).bit_length()):
        joined = (costs[:, :-span, :, :, None] + costs[:, span:, None]).min(-2)
        costs = xp.concatenate([costs[:, :span], joined], 1)
    return costs
