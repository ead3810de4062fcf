"""ECG drawn from the Gaussian-kernel model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ecgjax.beats.phase import cycle_phase
from ecgjax.evaluation.noises import as_key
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
def synthetic_ecg(
    key: Array | int,
    fs: float,
    seconds: float = 30,
    *,
    count: int = 1,
    heart_rate: float = 70,
    kernels: Any = None,
) -> Synthetic:
    """`count` hearts, each with its own waves and a rate within a tenth of `heart_rate`.

    With `kernels`, such as a model's, they have exactly those waves: one set, or one for each.
    """
    if not (fs > 0 and seconds > 0 and count > 0 and heart_rate > 0):
        raise ValueError("fs, seconds, count and heart_rate must all be positive")
    given = None if kernels is None else _one_set_each(kernels, count)
    return _hearts(as_key(key), given, fs, seconds, count, heart_rate)


def _one_set_each(kernels: Any, count: int) -> Kernels:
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
def _hearts(
    key: Array, given: Kernels | None, fs: float, seconds: float, count: int, heart_rate: float
) -> Synthetic:
    time = jnp.arange(round(seconds * fs))
    beats = int(1.4 * seconds * heart_rate / 60) + 3

    def heart(key: Array, given: Kernels | None) -> Synthetic:
        shape, pace, jitter = jax.random.split(key, 3)
        a, b, theta = jax.random.uniform(shape, (3, 5), minval=0.8, maxval=1.2)
        kernels = given or Kernels(
            AMPLITUDE * a, WIDTH * b, CENTRE * (1 + theta) / 2, jnp.zeros(())
        )
        rate, start = jax.random.uniform(pace, (2,))
        interval = fs * 60 / (heart_rate * (0.9 + 0.2 * rate))
        breathing = 0.04 * jnp.sin(1.4 * jnp.arange(beats))
        intervals = interval * (1 + breathing + 0.01 * jax.random.normal(jitter, (beats,)))
        peaks = jnp.cumsum(intervals) - intervals[0] - (0.3 + 0.4 * start) * interval
        beat = jnp.searchsorted(peaks, time, side="right")
        signal = kernels(cycle_phase(time - peaks[beat - 1], intervals[beat], interval))
        index = jnp.round(peaks[1:]).astype(jnp.int32)
        return Synthetic(signal - signal.mean(), jnp.where(index < time.size, index, -1))

    return jax.vmap(heart)(jax.random.split(key, count), given)
