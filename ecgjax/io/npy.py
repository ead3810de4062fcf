"""NumPy's .npy files that hold one signal, or a few signals as rows or columns."""

import math
from pathlib import Path

import numpy as np

from ecgjax.io import axes, leads, npy_array
from ecgjax.io.npy_array import Header, NpyArray
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, allocate, check_one_rate, check_size, spans

MAX_CHANNELS = 64  # if both axes are longer than this, either could be time


def claims(file: Peek) -> bool:
    return file.start.startswith(b"\x93NUMPY")


def read(path: Path, fs: float | None) -> Recording:
    stored = NpyArray(path)
    if len(shape := stored.shape) > 2 or (len(shape) == 2 and min(shape) > MAX_CHANNELS):
        raise ValueError(unknown_axes(shape))
    _check_numbers(shape, stored.dtype)
    values = allocate(math.prod(shape), stored.dtype)
    with path.open("rb") as file:
        file.seek(stored.offset)
        for span in spans(values.size):
            npy_array.fill(values[span], file)
    array = values.reshape(shape, order=stored.order)
    # The extras below record the layout, so that `write` can reproduce it.
    channels = _channels(as_rows(array), fs)
    in_rows = array.ndim == 2 and array.shape[0] < array.shape[1]
    return Recording(channels, extras={"npy": (array.ndim, in_rows, array.dtype == np.float32)})


def _channels(rows: np.ndarray, fs: float | None) -> tuple[Channel, ...]:
    """Return a channel for each row. Times are kept, so the output has the input's columns."""
    signals, times, _ = axes.find_sampling([axes.Series("", "", row) for row in rows], None, fs)
    return tuple(
        Channel("" if index in signals else leads.TIMES, times.place(row), times.fs)
        for index, row in enumerate(rows)
    )


def unknown_axes(shape: tuple[int, ...]) -> str:
    """Return the error message for an array whose time axis is ambiguous."""
    example = "record,time,lead" if len(shape) > 2 else "record,time"
    return (
        f"time could be any axis of {shape}; name the axes in order, as in --axes {example} "
        "(in Python, use ecgjax.denoise with axis=)"
    )


def as_rows(array: np.ndarray) -> np.ndarray:
    """Return the array with one row for each channel, taking the longer axis as time."""
    _check_numbers(array.shape, array.dtype)
    rows = np.atleast_2d(array)
    if min(rows.shape) > MAX_CHANNELS:
        raise ValueError(
            f"time could be either axis of {array.shape}; use ecgjax.denoise with axis="
        )
    return rows if rows.shape[0] < rows.shape[1] else rows.T


def _check_numbers(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "iuf" or len(shape) not in (1, 2) or not all(shape):
        raise ValueError(f"it holds {dtype} of shape {shape}, not 1 or 2 axes of numbers")
    check_size(math.prod(shape))


def write(recording: Recording, path: Path) -> None:
    """Write an array of shape (samples, channels), or in the layout that was read from .npy."""
    channels = recording.channels
    check_one_rate(channels, "an array")
    ndim, in_rows, single = recording.extras.get("npy", (2, False, False))
    shape = len(channels[0].samples), len(channels)
    stored = shape[:1] if ndim == len(channels) == 1 else shape[::-1] if in_rows else shape
    array = NpyArray.blank(path, Header(stored, False, np.dtype(np.float32 if single else float)))
    for span in spans(shape[0]):
        box = (span, slice(0, len(channels)))[: len(stored)]
        rows = np.stack([channel.samples[span] for channel in channels])
        array[box[::-1] if in_rows else box] = rows if in_rows else rows.T
