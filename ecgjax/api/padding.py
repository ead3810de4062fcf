"""Zeros at the ends of a signal, with which data sets bring their records to one length."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from ecgjax.execution.arrays import array_module

LEAST_SECONDS, LEAST_SAMPLES = 0.05, 4  # a signal may pass through zero for less

Padding = Bool[Array, "..."] | None


def find(signals: Array, axis: int, fs: float) -> Padding:
    """They count as missing, and come back as zeros. A signal of nothing else is flat instead."""
    xp, length = array_module(signals), signals.shape[axis]
    least = max(round(LEAST_SECONDS * fs), LEAST_SAMPLES)
    if xp is np:
        by_time = signals.swapaxes(0, axis)
        if all((np.abs(end) > 0).any(0).all() for end in (by_time[:least], by_time[-least:])):
            return None
    time = xp.arange(length).reshape(-1, *[1] * (signals.ndim - 1 - axis))
    recorded = xp.abs(signals) > 0
    first = xp.where(recorded, time, length).min(axis, keepdims=True)
    last = xp.where(recorded, time, -1).max(axis, keepdims=True)
    outside = ((time < first) & (first >= least)) | ((time > last) & (last < length - least))
    return outside & (last >= 0) & (signals == 0)


def filled(values: Any, padding: Padding, value: float) -> Any:
    if padding is None:
        return values
    xp = array_module(values, padding)
    # Or a gradient would keep the zeros that take the padding's place.
    where = np.where if xp is np else jax.checkpoint(xp.where, prevent_cse=False)
    return where(padding, values.dtype.type(value), values)
