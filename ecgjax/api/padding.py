"""Zeros at the ends of a signal, with which data sets pad their records to one length.

They are treated as missing samples, and come back as zeros.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecgjax.execution.arrays import array_module, min_and_max

MIN_SECONDS, MIN_SAMPLES = 0.05, 4  # a shorter run of zeros may be part of the signal

Padding = Bool[Array, "..."] | None


def find(signals: Array, axis: int, fs: float) -> Padding:
    """Return the mask of the padding. For NumPy signals without padding, it may be None.

    A signal that has only zeros counts as flat, and not as padded.
    """
    shortest = _shortest(fs)
    if array_module(signals) is not np:
        return _at_ends(signals, axis, shortest)
    by_time = signals.swapaxes(axis, -1)
    suspect = ~((_is_recorded(by_time[..., :shortest])).any(-1))
    suspect |= ~((_is_recorded(by_time[..., -shortest:])).any(-1))
    if not suspect.any():
        return None
    padding = np.zeros(signals.shape, bool)
    padding.swapaxes(axis, -1)[suspect] = _at_ends(by_time[suspect], 1, shortest)
    return padding  # type: ignore[return-value]


def _is_recorded(x: Array) -> Bool[Array, "..."]:
    """Return whether each sample is neither zero nor NaN."""
    return (x > 0) | (x < 0)


def _at_ends(signals: Array, axis: int, shortest: int) -> Bool[Array, "..."]:
    xp, length = array_module(signals), signals.shape[axis]
    time = xp.arange(length, dtype=np.int32).reshape(-1, *[1] * (signals.ndim - 1 - axis))
    recorded = _is_recorded(signals)
    first, last = min_and_max(xp.where(recorded, time, length), xp.where(recorded, time, -1), axis)
    return _outside(time, first, last, length, shortest) & (signals == 0)


def in_block(
    block: Float[np.ndarray, "leads n"],
    start: int,
    recorded: Int[np.ndarray, "leads 2"],
    length: int,
    fs: float,
) -> Bool[np.ndarray, "leads n"]:
    """Return what `find` would give for one block of signals that have `length` samples.

    The block begins at sample `start`. `recorded` holds each whole signal's first and last sample
    that is neither zero nor NaN. The last is -1 if there is no such sample.
    """
    time, (first, last) = start + np.arange(block.shape[-1]), recorded.T[..., None]
    return _outside(time, first, last, length, _shortest(fs)) & (block == 0)


def _shortest(fs: float) -> int:
    return max(round(MIN_SECONDS * fs), MIN_SAMPLES)


def _outside(time: Any, first: Any, last: Any, length: int, shortest: int) -> Any:
    before, after = (time < first) & (first >= shortest), (time > last) & (last < length - shortest)
    return (before | after) & (last >= 0)


def filled(values: Any, padding: Padding, value: float, in_place: bool = False) -> Any:
    """Put `value` in place of the padding. With `in_place`, a NumPy array may be overwritten."""
    if padding is None:
        return values
    xp = array_module(values, padding)
    if xp is np:
        values = values if in_place and values.flags.writeable else values.copy()
        np.copyto(values, value, where=padding)
        return values
    # Without the checkpoint, a gradient would store a whole array of zeros for this `where`.
    return jax.checkpoint(xp.where, prevent_cse=False)(padding, values.dtype.type(value), values)
