"""NumPy's .npy: one signal, or a few as its rows or its columns."""

from pathlib import Path

import numpy as np

from ecgjax.io import rates
from ecgjax.io.peek import Peek
from ecgjax.io.recording import Channel, Recording, check_one_rate, check_size, spans

MOST_CHANNELS = 64  # with more on both axes, which one is time would be a guess


def claims(file: Peek) -> bool:
    return file.start.startswith(b"\x93NUMPY")


def read(path: Path, fs: float | None) -> Recording:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"it is not a whole .npy array of numbers: {error}") from error
    channels = tuple(Channel("", row, fs or 0) for row in as_rows(array))
    if fs is None:
        raise ValueError(rates.UNKNOWN)
    in_rows = array.ndim == 2 and array.shape[0] < array.shape[1]
    return Recording(channels, extras={"npy": (array.ndim, in_rows, array.dtype == np.float32)})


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
