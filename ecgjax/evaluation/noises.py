"""Noise from a PRNG key, and mixing it in at an exact SNR."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.execution.callers import own_settings

EXPONENTS = {"white": 0, "pink": 1, "brown": 2}  # power falls as 1/f to this
SYNTHETIC = (*EXPONENTS, "mains")


@own_settings()
@partial(jax.jit, static_argnames=("kind", "shape", "fs"))
def noise(key: Array, kind: str, shape: tuple[int, ...], fs: float) -> Float[Array, "*batch n"]:
    """White, pink, brown or mains noise along the last axis, with mean 0 and variance 1."""
    if kind not in SYNTHETIC:
        raise ValueError(f"unknown noise {kind!r}; choose from {', '.join(SYNTHETIC)}")
    if kind == "mains":
        return _standardise(_mains(key, shape, fs))
    spectrum = jnp.fft.rfft(jax.random.normal(key, shape))
    slope = np.maximum(np.arange(spectrum.shape[-1]), 1) ** (-EXPONENTS[kind] / 2)
    return _standardise(jnp.fft.irfft(spectrum * slope, shape[-1]))


@own_settings()
@partial(jax.jit, static_argnames="shape")
def excerpts(
    key: Array, recorded: Float[ArrayLike, "channels m"], shape: tuple[int, ...]
) -> Float[Array, "*batch n"]:
    """Random stretches of recorded noise, with mean 0 and variance 1."""
    recorded = jnp.atleast_2d(recorded)
    if recorded.shape[-1] < shape[-1]:
        raise ValueError(f"the noise has {recorded.shape[-1]} samples, and {shape[-1]} are needed")
    first, second = jax.random.split(key)
    channel = jax.random.randint(first, (*shape[:-1], 1), 0, len(recorded))
    start = jax.random.randint(second, (*shape[:-1], 1), 0, recorded.shape[-1] - shape[-1] + 1)
    return _standardise(recorded[channel, start + jnp.arange(shape[-1])])


@own_settings()
@jax.jit
def mix(
    clean: Float[ArrayLike, "*batch n"], added: Float[ArrayLike, "*batch n"], snr_db: ArrayLike
) -> Float[Array, "*batch n"]:
    """`clean` plus `added`, scaled so that each signal has exactly this SNR."""
    ratio = jnp.nanvar(clean, -1, keepdims=True) / jnp.mean(added**2, -1, keepdims=True)
    return jnp.asarray(clean) + added * jnp.sqrt(ratio) * 10 ** (
        -jnp.asarray(snr_db)[..., None] / 20
    )


def _mains(key: Array, shape: tuple[int, ...], fs: float) -> Float[Array, "*batch n"]:
    """50 or 60 Hz, a little off and slowly drifting, with its harmonics below half of `fs`."""
    if fs <= 102:
        raise ValueError(f"mains noise needs a sampling rate above 102 Hz, not {fs}")
    grid, offset, drift, *phases = jax.random.uniform(key, (6, *shape[:-1], 1))
    base = jnp.where((grid < 0.5) | (fs <= 122), 50, 60) + 0.6 * (offset - 0.5)
    time = jnp.arange(shape[-1]) / fs
    cycles = base * time + 0.1 * jnp.sin(2 * jnp.pi * (time / 20 + drift))
    tones = [
        jnp.where(k * base < fs / 2, jnp.sin(2 * jnp.pi * (k * cycles + phase)) / k, 0)
        for k, phase in enumerate(phases, 1)
    ]
    return jnp.stack(tones).sum(0)


def _standardise(x: Array) -> Array:
    return (x - x.mean(-1, keepdims=True)) / x.std(-1, keepdims=True)
