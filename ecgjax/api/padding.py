"""Zeros at the ends of a signal, with which data sets bring their records to one length."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecgjax.execution.arrays import array_module, extremes

MIN_SECONDS, MIN_SAMPLES = 0.05, 4  # a signal may pass through zero for less

Padding = Bool[Array, "..."] | None


def find(signals: Array, axis: int, fs: float) -> Padding:
    """They count as missing, and come back as zeros. A signal of nothing else is flat instead."""
    least = _least(fs)
    if array_module(signals) is not np:
        return _at_ends(signals, axis, least)
    by_time = signals.swapaxes(axis, -1)
    suspect = ~((_is_recorded(by_time[..., :least])).any(-1))
    suspect |= ~((_is_recorded(by_time[..., -least:])).any(-1))
    if not suspect.any():
        return None
    padding = np.zeros(signals.shape, bool)
    padding.swapaxes(axis, -1)[suspect] = _at_ends(by_time[suspect], 1, least)
    return padding  # type: ignore[return-value]


def _is_recorded(x: Array) -> Bool[Array, "..."]:
    """Neither zero nor NaN."""
    return (x > 0) | (x < 0)


def _at_ends(signals: Array, axis: int, least: int) -> Bool[Array, "..."]:
    xp, length = array_module(signals), signals.shape[axis]
    time = xp.arange(length, dtype=np.int32).reshape(-1, *[1] * (signals.ndim - 1 - axis))
    recorded = _is_recorded(signals)
    first, last = extremes(xp.where(recorded, time, length), xp.where(recorded, time, -1), axis)
    return _outside(time, first, last, length, least) & (signals == 0)


def in_block(
    block: Float[np.ndarray, "leads n"],
    start: int,
    recorded: Int[np.ndarray, "leads 2"],
    length: int,
    fs: float,
) -> Bool[np.ndarray, "leads n"]:
    """What `find` gives for the samples from `start` on of signals that have `length`.

    `recorded` is each whole signal's first and last sample that is neither zero nor NaN. The
    last is -1 if there is none.
    """
    time, (first, last) = start + np.arange(block.shape[-1]), recorded.T[..., None]
    return _outside(time, first, last, length, _least(fs)) & (block == 0)


def _least(fs: float) -> int:
    return max(round(MIN_SECONDS * fs), MIN_SAMPLES)


def _outside(time: Any, first: Any, last: Any, length: int, least: int) -> Any:
    before, after = (time < first) & (first >= least), (time > last) & (last < length - least)
    return (before | after) & (last >= 0)


def filled(values: Any, padding: Padding, value: float, is_ours: bool = False) -> Any:
    if padding is None:
        return values
    xp = array_module(values, padding)
    if xp is np:
        values = values if is_ours and values.flags.writeable else values.copy()
        np.copyto(values, value, where=padding)
        return values
    # Or a gradient would keep the zeros that take the padding's place.
    return jax.checkpoint(xp.where, prevent_cse=False)(padding, values.dtype.type(value), values)
