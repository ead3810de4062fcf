"""Cutting signals of any length into overlapping windows of a few fixed lengths, and back.

The windows of a signal are processed as a batch. So one long signal can use the vector units, its
beat model can follow slow changes, and signals of different lengths share their compiled programs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float, Int

from ecgjax.execution.arrays import array_module, merged_axes

WINDOW_SECONDS = 30  # the default length of a window
BUCKET_SECONDS = 10  # a shorter signal is padded to a multiple of this
# A signal of just over 10 s is padded to this length and not to 20 s. Several data sets have
# records of 10.24 s, such as 4,096 samples at 400 Hz.
JUST_OVER_SECONDS = 10.4
OVERLAP_SECONDS = 4
SAME_BEAT_SECONDS = 0.1  # peaks from two windows that are closer than this are one beat
NO_PEAK = np.iinfo(np.int32).max  # marks an unused slot, and sorts after every real peak


@dataclass(frozen=True)
class Windows:
    """The layout of the windows for a signal of `samples` samples at the sampling rate `fs`."""

    samples: int
    fs: float
    seconds: float = WINDOW_SECONDS

    @cached_property
    def length(self) -> int:
        buckets = math.ceil((self.samples - 0.5) / self.fs / BUCKET_SECONDS)
        just_over = buckets == 2 and self.samples <= JUST_OVER_SECONDS * self.fs
        seconds = JUST_OVER_SECONDS if just_over else buckets * BUCKET_SECONDS
        return round(min(seconds, self.seconds) * self.fs)

    @property
    def overlap(self) -> int:
        return round(OVERLAP_SECONDS * self.fs)

    @property
    def hop(self) -> int:
        return self.length - self.overlap

    @cached_property
    def count(self) -> int:
        return max(math.ceil((self.samples - self.overlap) / self.hop), 1)

    @property
    def starts(self) -> Int[np.ndarray, " count"]:
        """The first sample of each window.

        The windows are evenly spaced, except that the last one ends where the signal ends.
        """
        return np.minimum(np.arange(self.count) * self.hop, max(self.samples - self.length, 0))

    def blocks(self, size: int) -> Iterator[tuple[slice, slice]]:
        """Yield overlapping blocks of `size` windows, for processing a long signal in pieces.

        Each item is two slices of the signal: the block, and the part of it for which the result is
        the same as if the whole signal were processed at once.
        """
        for first in range(0, max(self.count - 1, 1), size - 1):
            start = first * self.hop
            stop = min(start + (size - 1) * self.hop + self.length, self.samples)
            keep_to = stop if stop == self.samples else stop - self.hop
            yield slice(start, stop), slice(start + self.overlap if first else 0, keep_to)

    def cut(self, signals: Float[Array, "*batch n"]) -> Float[Array, "*batch count length"]:
        if self.count == 1:
            return _pad(signals, self.length, np.nan)[..., None, :]
        xp = array_module(signals)
        hops = _pad(signals, (self.count + 1) * self.hop, np.nan)
        hops = hops.reshape(*signals.shape[:-1], self.count + 1, self.hop)
        regular = xp.concatenate([hops[..., :-2, :], hops[..., 1:-1, : self.overlap]], -1)
        return xp.concatenate([regular, signals[..., None, -self.length :]], -2)

    def join(self, windows: Float[Array, "*batch count length"]) -> Float[Array, "*batch n"]:
        """Join windows by cross-fading mid-overlap, since results are worst at their edges."""
        if self.count == 1:
            return windows[..., 0, : self.samples]
        xp = array_module(windows)
        shift = (self.count - 1) * self.hop - self.starts[-1]
        last = _pad(windows[..., -1:, shift:], self.length, 0)
        windows = xp.concatenate([windows[..., :-1, :], last], -2)
        ramp = np.clip(np.linspace(-0.5, 1.5, self.overlap), 0, 1)
        fade = (np.sin(np.pi / 2 * ramp) ** 2).astype(windows.dtype)
        ending, starting = windows[..., :-1, self.hop :], windows[..., 1:, : self.overlap]
        overlaps = (1 - fade) * ending + fade * starting
        heads = xp.concatenate([windows[..., :1, : self.overlap], overlaps], -2)
        body = xp.concatenate([heads, windows[..., self.overlap : self.hop]], -1)
        parts = [merged_axes(body, -2), windows[..., -1, self.hop :]]
        return xp.concatenate(parts, -1)[..., : self.samples]

    def cut_peaks(
        self, peaks: Int[Array, "batch k"], slots: int
    ) -> Int[Array, "batch count slots"]:
        """Return each window's peaks, counted from its start and padded with -1."""
        xp = array_module(peaks)
        peaks = _pad(xp.where(peaks < 0, NO_PEAK, peaks), peaks.shape[-1] + slots, NO_PEAK)
        first = (peaks[:, None, :] < self.starts[:, None]).sum(-1)
        chosen = merged_axes(first[..., None] + np.arange(slots), 1)
        local = xp.take_along_axis(peaks, chosen, -1).reshape(len(peaks), self.count, slots)
        local = local - self.starts[:, None]
        return xp.where(local < min(self.length, self.samples), local, -1).astype(np.int32)

    def join_peaks(
        self, peaks: Int[Array, "batch count slots"]
    ) -> tuple[Int[Array, "batch k"], Int[Array, "batch k"]]:
        """Return the peaks of the whole signal, and each one's index in the flattened `peaks`.

        Each window contributes the peaks up to the middle of its overlaps. A beat at that boundary,
        which both windows report, is counted once.
        """
        xp = array_module(peaks)
        if self.count == 1:
            return peaks[:, 0], xp.broadcast_to(np.arange(peaks.shape[-1]), peaks[:, 0].shape)
        near = round(SAME_BEAT_SECONDS * self.fs)
        joints = np.arange(1, self.count) * self.hop + self.overlap // 2
        low, high = np.r_[0, joints - near // 2], np.r_[joints + near // 2, self.samples]
        index = peaks + self.starts[:, None].astype(np.int32)
        owned = (peaks >= 0) & (index >= low[:, None]) & (index < high[:, None])
        index = merged_axes(xp.where(owned, index, NO_PEAK), 1)
        source = xp.argsort(index)
        index = xp.take_along_axis(index, source, -1)
        repeated = xp.concatenate([index[:, :1] < 0, xp.diff(index) < near], -1)
        order = xp.argsort(index := xp.where(repeated, NO_PEAK, index))
        index, source = (xp.take_along_axis(x, order, -1) for x in (index, source))
        return xp.where(index == NO_PEAK, -1, index), source


def _pad(x: Array, length: int, value: float) -> Array:
    if x.shape[-1] == length:
        return x
    widths = [(0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1])]
    return array_module(x).pad(x, widths, constant_values=value)
