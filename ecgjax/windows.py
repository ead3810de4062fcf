"""Signals of any length as overlapping windows of a few fixed lengths.

Length becomes batch, so a long signal fills the vector units, its beat model follows slow
changes, and signals of different lengths share their compiled programs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float, Int

from ecgjax.execution.arrays import array_module, merged_axes

WINDOW_SECONDS = 30
BUCKET_SECONDS = 10  # a shorter signal is padded to a multiple of this
JUST_OVER_SECONDS = 10.4  # or to this: data sets have 10.24 s, such as 4,096 samples at 400 Hz
OVERLAP_SECONDS = 4
SAME_BEAT_SECONDS = 0.1
NO_PEAK = np.iinfo(np.int32).max  # sorts last


@dataclass(frozen=True)
class Windows:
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
        """Evenly spaced, but the last window ends where the signal does."""
        return np.minimum(np.arange(self.count) * self.hop, max(self.samples - self.length, 0))

    def blocks(self, size: int) -> Iterator[tuple[slice, slice]]:
        """Stretches of `size` windows, each with the part of it that comes out as in the whole."""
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
        """Cross-fade in the middle of each overlap; a window's edges are its worst part."""
        if self.count == 1:
            return windows[..., 0, : self.samples]
        xp = array_module(windows)
        late = (self.count - 1) * self.hop - self.starts[-1]
        last = _pad(windows[..., -1:, late:], self.length, 0)
        windows = xp.concatenate([windows[..., :-1, :], last], -2)
        ramp = np.clip(np.linspace(-0.5, 1.5, self.overlap), 0, 1)
        fade = (np.sin(np.pi / 2 * ramp) ** 2).astype(windows.dtype)
        shared = (1 - fade) * windows[..., :-1, self.hop :] + fade * windows[
            ..., 1:, : self.overlap
        ]
        heads = xp.concatenate([windows[..., :1, : self.overlap], shared], -2)
        body = xp.concatenate([heads, windows[..., self.overlap : self.hop]], -1)
        parts = [merged_axes(body, -2), windows[..., -1, self.hop :]]
        return xp.concatenate(parts, -1)[..., : self.samples]

    def cut_peaks(
        self, peaks: Int[Array, "batch k"], slots: int
    ) -> Int[Array, "batch count slots"]:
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
        """The peaks of the whole signal, and which of all its windows' slots each came from.

        A window speaks up to the middle of its overlaps, and a beat right there counts once.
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
