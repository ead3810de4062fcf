"""Synthetic ECG, in which each beat is a sum of Gaussian kernels of the cardiac phase."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ecgjax.beats.phase import cycle_phase
from ecgjax.evaluation.noises import as_key
from ecgjax.execution.callers import library_settings
from ecgjax.model.kernels import Kernels

#                     P      Q      R     S      T
AMPLITUDE = np.array([0.15, -0.12, 1.1, -0.25, 0.3])  # mV
WIDTH = np.array([0.17, 0.06, 0.07, 0.06, 0.32])  # radians
CENTRE = np.array([-1.15, -0.18, 0.0, 0.19, 1.85])  # radians from the R peak


class Synthetic(NamedTuple):
    """Synthetic records, as `synthetic_ecg` returns them.

    Attributes:
        signal: The samples, of shape `(count, samples)`, with a mean of zero for each record. They
            are in mV, or in the unit of `kernels` if those were given.
        peaks: The sample indices of the R peaks, of shape `(count, beats)`. Each row is padded at
            the end with -1.
    """

    signal: Float[Array, "count n"]
    peaks: Int[Array, "count k"]


@library_settings()
def synthetic_ecg(
    key: Array | int,
    fs: float,
    seconds: float = 30,
    *,
    count: int = 1,
    heart_rate: float = 70,
    kernels: Any = None,
) -> Synthetic:
    """Generate noise-free ECG records of one lead, with known R peaks.

    Each beat is a sum of five Gaussians, for the P, Q, R, S and T waves. Their heights, widths and
    positions differ at random between records. The RR intervals vary slightly within a record.

    Args:
        key: A JAX PRNG key, or an integer seed.
        fs: The sampling rate in Hz.
        seconds: The length of each record in seconds.
        count: The number of records.
        heart_rate: The nominal heart rate in beats per minute. Each record's mean heart rate is
            chosen at random within 10% of it.
        kernels: Gaussian kernels to use instead of the random waves, such as the `kernels` of a
            fitted model. Pass one set for all records, or one set for each. Their widths are
            fractions of a cardiac cycle, so also pass the heart rate of the record that they were
            fitted to.

    Returns:
        A named tuple. `signal` has the shape `(count, samples)` and a mean of zero, and is in mV or
        in the unit of `kernels`. `peaks` holds the sample indices of each record's R peaks, padded
        at the end with -1.

    Raises:
        ValueError: If `fs`, `seconds`, `count` or `heart_rate` is not positive, or if the number
            of sets in `kernels` is neither 1 nor `count`.
        TypeError: If `kernels` lacks `amplitude`, `width` or `centre`.

    Examples:
        >>> from ecgjax import evaluation
        >>> ecg = evaluation.synthetic_ecg(0, 128, 30, count=4)
        >>> ecg.signal.shape
        (4, 3840)
        >>> 30 <= int((ecg.peaks[0] >= 0).sum()) <= 40  # about 70 beats per minute
        True
    """
    if not (fs > 0 and seconds > 0 and count > 0 and heart_rate > 0):
        raise ValueError("fs, seconds, count and heart_rate must all be positive")
    given = None if kernels is None else _kernels_for_each(kernels, count)
    return _generate(as_key(key), given, fs, seconds, count, heart_rate)


def _kernels_for_each(kernels: Any, count: int) -> Kernels:
    """Broadcast the given kernels to one set for each of `count` records."""
    if not all(hasattr(kernels, name) for name in ("amplitude", "width", "centre")):
        raise TypeError("kernels must have .amplitude, .width and .centre, as model.kernels has")
    parts = (
        jnp.array(getattr(kernels, name), float, ndmin=1)
        for name in ("amplitude", "width", "centre")
    )
    waves = jnp.stack(jnp.broadcast_arrays(*parts))
    waves = waves.reshape(3, -1, waves.shape[-1])
    if waves.shape[1] not in (1, count):
        raise ValueError(
            f"kernels holds {waves.shape[1]} sets, and count is {count}; "
            "choose one, as in model.kernels[0], or pass that count"
        )
    amplitude, width, centre = jnp.broadcast_to(waves, (3, count, waves.shape[-1]))
    return Kernels(amplitude, width, centre, jnp.zeros(count))


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _generate(
    key: Array, given: Kernels | None, fs: float, seconds: float, count: int, heart_rate: float
) -> Synthetic:
    time = jnp.arange(round(seconds * fs))
    beats = int(1.4 * seconds * heart_rate / 60) + 3

    def one_record(key: Array, given: Kernels | None) -> Synthetic:
        shape_key, rate_key, jitter_key = jax.random.split(key, 3)
        a, b, theta = jax.random.uniform(shape_key, (3, 5), minval=0.8, maxval=1.2)
        kernels = given or Kernels(
            AMPLITUDE * a, WIDTH * b, CENTRE * (1 + theta) / 2, jnp.zeros(())
        )
        rate, start = jax.random.uniform(rate_key, (2,))
        interval = fs * 60 / (heart_rate * (0.9 + 0.2 * rate))
        # The RR intervals vary by 4% with breathing, and by 1% at random.
        breathing = 0.04 * jnp.sin(1.4 * jnp.arange(beats))
        intervals = interval * (1 + breathing + 0.01 * jax.random.normal(jitter_key, (beats,)))
        peaks = jnp.cumsum(intervals) - intervals[0] - (0.3 + 0.4 * start) * interval
        beat = jnp.searchsorted(peaks, time, side="right")
        signal = kernels(cycle_phase(time - peaks[beat - 1], intervals[beat], interval))
        index = jnp.round(peaks[1:]).astype(jnp.int32)
        return Synthetic(signal - signal.mean(), jnp.where(index < time.size, index, -1))

    return jax.vmap(one_record)(jax.random.split(key, count), given)
