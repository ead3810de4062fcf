"""ECG drawn from the Gaussian-kernel model."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ecgjax.beats.phase import cycle_phase
from ecgjax.execution.callers import own_settings
from ecgjax.model.kernels import Kernels

#                     P      Q      R     S      T
AMPLITUDE = np.array([0.15, -0.12, 1.1, -0.25, 0.3])  # mV
WIDTH = np.array([0.17, 0.06, 0.07, 0.06, 0.32])  # radians
CENTRE = np.array([-1.15, -0.18, 0.0, 0.19, 1.85])


class Synthetic(NamedTuple):
    signal: Float[Array, "count n"]  # mV, with a mean of zero
    peaks: Int[Array, "count k"]  # padded at the end with -1


@own_settings()
@partial(jax.jit, static_argnames=("fs", "seconds", "count", "heart_rate"))
def synthetic_ecg(
    key: Array, fs: float, seconds: float = 30, *, count: int = 1, heart_rate: float = 70
) -> Synthetic:
    """`count` hearts, each with its own waves and a rate within a tenth of `heart_rate`."""
    if not (fs > 0 and seconds > 0 and count > 0 and heart_rate > 0):
        raise ValueError("fs, seconds, count and heart_rate must all be positive")
    time = jnp.arange(round(seconds * fs))
    beats = int(1.4 * seconds * heart_rate / 60) + 3

    def heart(key: Array) -> Synthetic:
        shape, pace, jitter = jax.random.split(key, 3)
        a, b, theta = jax.random.uniform(shape, (3, 5), minval=0.8, maxval=1.2)
        kernels = Kernels(AMPLITUDE * a, WIDTH * b, CENTRE * (1 + theta) / 2, jnp.zeros(()))
        rate, start = jax.random.uniform(pace, (2,))
        interval = fs * 60 / (heart_rate * (0.9 + 0.2 * rate))
        breathing = 0.04 * jnp.sin(1.4 * jnp.arange(beats))
        intervals = interval * (1 + breathing + 0.01 * jax.random.normal(jitter, (beats,)))
        peaks = jnp.cumsum(intervals) - intervals[0] - (0.3 + 0.4 * start) * interval
        beat = jnp.searchsorted(peaks, time, side="right")
        signal = kernels(cycle_phase(time - peaks[beat - 1], intervals[beat], interval))
        index = jnp.round(peaks[1:]).astype(jnp.int32)
        return Synthetic(signal - signal.mean(), jnp.where(index < time.size, index, -1))

    return jax.vmap(heart)(jax.random.split(key, count))
