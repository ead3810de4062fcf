"""NumPy's .npy: one signal, or a few as its rows or its columns."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ecgjax.io import axes, leads
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, check_one_rate, check_size, spans

MOST_CHANNELS = 64  # with more on both axes, which one is time would be a guess
SLAB = 1 << 24  # samples

Index = tuple[slice, ...]


def claims(file: Peek) -> bool:
    return file.start.startswith(b"\x93NUMPY")


def read(path: Path, fs: float | None) -> Recording:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"it is not a whole .npy array of numbers: {error}") from error
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > MOST_CHANNELS):
        raise ValueError(unknown_axes(array.shape))
    channels = _channels(as_rows(array), fs)
    in_rows = array.ndim == 2 and array.shape[0] < array.shape[1]
    return Recording(channels, extras={"npy": (array.ndim, in_rows, array.dtype == np.float32)})


def _channels(rows: np.ndarray, fs: float | None) -> tuple[Channel, ...]:
    """Times stay among them, so that the output has the input's columns."""
    signals, times, _ = axes.sampled([axes.Series("", "", row) for row in rows], None, fs)
    return tuple(
        Channel("" if index in signals else leads.TIMES, times.place(row), times.fs)
        for index, row in enumerate(rows)
    )


def unknown_axes(shape: tuple[int, ...]) -> str:
    example = "record,time,lead" if len(shape) > 2 else "record,time"
    return (
        f"time could be any axis of {shape}; name the axes in order, as in --axes {example} "
        "(in Python, use ecgjax.denoise with axis=)"
    )


def as_rows(array: np.ndarray) -> np.ndarray:
    """One row for each channel. Time is the longer axis."""
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}, not 1 or 2 axes of numbers"
        )
    check_size(array.size)
    rows = np.atleast_2d(array)
    if min(rows.shape) > MOST_CHANNELS:
        raise ValueError(
            f"time could be either axis of {array.shape}; use ecgjax.denoise with axis="
        )
    return rows if rows.shape[0] < rows.shape[1] else rows.T


def write(recording: Recording, path: Path) -> None:
    """Samples down the rows, or as the array that the recording was read from."""
    channels = recording.channels
    check_one_rate(channels, "an array")
    ndim, in_rows, single = recording.extras.get("npy", (2, False, False))
    shape = len(channels[0].samples), len(channels)
    stored = shape[:1] if ndim == len(channels) == 1 else shape[::-1] if in_rows else shape
    array = np.lib.format.open_memmap(path, "w+", np.float32 if single else float, stored)
    columns = array.T if in_rows else array.reshape(shape)
    for span in spans(shape[0]):
        columns[span] = np.column_stack([channel.samples[span] for channel in channels])
    array.flush()


class Mapped:
    """A .npy file that is read and written in pieces. A mapped page counts as memory in use, so it
    is mapped a slab at a time."""

    def __init__(self, path: Path) -> None:
        array = np.lib.format.open_memmap(path, "r")
        self.path, self.shape, self.dtype = path, array.shape, array.dtype
        self.is_fortran = bool(np.isfortran(array))

    def __getitem__(self, index: Index) -> np.ndarray:
        lengths = (len(range(*part.indices(n))) for part, n in zip(index, self.shape, strict=True))
        piece = np.empty((*lengths,), self.dtype)
        for stored, held in self._slabs(index):
            piece[held] = np.lib.format.open_memmap(self.path, "r")[stored]
        return piece

    def __setitem__(self, index: Index, piece: np.ndarray) -> None:
        for stored, held in self._slabs(index):
            np.lib.format.open_memmap(self.path, "r+")[stored] = piece[held]

    def _slabs(self, index: Index) -> Iterator[tuple[Index, Index]]:
        outer = len(self.shape) - 1 if self.is_fortran else 0
        first, last, _ = index[outer].indices(self.shape[outer])
        size = max(SLAB * self.shape[outer] // math.prod(self.shape), 1)
        for span in spans(last - first, size):
            stored, held = [*index], [slice(None)] * len(index)
            stored[outer], held[outer] = slice(first + span.start, first + span.stop), span
            yield tuple(stored), tuple(held)
