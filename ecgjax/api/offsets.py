"""Subtracting a signal's large DC offset before the samples are rounded to float32."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Real

from ecgjax.execution.arrays import array_module

PROBES = 64  # the number of samples from which a signal's median is estimated
# A median is large if it exceeds this many interquartile ranges of its signal. In float32, fewer
# than 14 bits would then be left for one such range.
LARGE = 2**10

Offsets = Float[Array, "..."] | None  # in the signals' shape, with a time axis of one


def find_offsets(signals: Real[Array, "..."], axis: int, dtype: np.dtype) -> Offsets:
    """Return each signal's median if that is large, and zero otherwise.

    The result is None if no offset needs to be subtracted.
    """
    if jnp.issubdtype(signals.dtype, jnp.floating) and signals.dtype.itemsize <= dtype.itemsize:
        return None
    if np.can_cast(signals.dtype, dtype) or not signals.size:
        return None
    xp, step = array_module(signals), math.ceil(signals.shape[axis] / PROBES)
    probes = signals[(slice(None),) * axis + (slice(None, None, step),)].astype(dtype)
    recorded = xp.isfinite(probes) & (probes != 0)
    ordered, count = (
        xp.sort(xp.where(recorded, probes, np.nan), axis),
        recorded.sum(axis, keepdims=True),
    )
    low, median, high = (xp.take_along_axis(ordered, count * k // 4, axis) for k in (1, 2, 3))
    is_large = xp.abs(median) / LARGE > high - low
    return None if xp is np and not is_large.any() else xp.where(is_large, median, 0)


def converted(
    signals: Real[Array, "..."], offsets: Offsets, dtype: np.dtype
) -> Float[Array, "..."]:
    """Return `signals - offsets` as `dtype`, rounded only after the subtraction."""
    if offsets is None:
        return signals.astype(dtype, copy=False)
    if array_module(signals, offsets) is np:
        return np.subtract(signals, offsets, dtype=np.float64).astype(dtype)  # type: ignore[return-value]
    if not jnp.issubdtype(signals.dtype, jnp.integer):
        return signals.astype(dtype) - offsets
    last_bits = signals & jnp.uint8(255).astype(signals.dtype)  # the upper 24 fit in float32
    return (signals - last_bits).astype(dtype) - offsets + last_bits.astype(dtype)


def removed(signals: Real[Array, "..."], axis: int, dtype: np.dtype) -> Float[Array, "..."]:
    return converted(signals, find_offsets(signals, axis, dtype), dtype)


def with_offsets_added(values: Float[Array, "..."], offsets: Offsets) -> Float[Array, "..."]:
    return values if offsets is None else values + offsets
