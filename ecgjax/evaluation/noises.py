"""Noise from a PRNG key, and mixing it in at an exact SNR."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.evaluation.electrodes import lead_matrix
from ecgjax.evaluation.samples import centred, is_recorded, masked, quotient, root
from ecgjax.execution.callers import own_settings
from ecgjax.execution.vectors import irfft, rfft

EXPONENTS = {"white": 0, "pink": 1, "brown": 2}  # power falls as 1/f to this
SYNTHETIC = (*EXPONENTS, "mains")


def as_key(key: Array | int) -> Array:
    is_whole = jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer)
    return jax.random.key(key) if is_whole else key  # type: ignore[return-value]


@own_settings()
def noise(
    key: Array | int,
    kind: str,
    shape: tuple[int, ...],
    fs: float,
    *,
    leads: Sequence[str] | None = None,
) -> Float[Array, "*batch n"]:
    """White, pink, brown or mains noise along the last axis, with mean 0 and variance 1.

    With the names of `leads`, which are the last axis but one, it is drawn at their electrodes.
    The variance is then 1 in the mean of the leads.
    """
    if kind not in SYNTHETIC:
        raise ValueError(f"unknown noise {kind!r}; choose from {', '.join(SYNTHETIC)}")
    return _in_leads(
        lambda shape: _drawn(as_key(key), kind, shape, fs, leads is not None), shape, leads
    )


@own_settings()
def excerpts(
    key: Array | int,
    recorded: Float[ArrayLike, "channels m"],
    shape: tuple[int, ...],
    *,
    leads: Sequence[str] | None = None,
) -> Float[Array, "*batch n"]:
    """Random stretches of recorded noise, with mean 0 and variance 1. `leads` is as for `noise`."""
    return _in_leads(partial(_excerpts, as_key(key), recorded), shape, leads)


@own_settings()
@partial(jax.jit, static_argnames="lead_axis")
def mix(
    clean: Float[ArrayLike, "*batch n"],
    added: Float[ArrayLike, "*batch n"],
    snr_db: Float[ArrayLike, "*#batch"],
    *,
    lead_axis: int | None = None,
) -> Float[Array, "*batch n"]:
    """`clean` plus `added`, scaled so that each signal has exactly this SNR.

    The leads on `lead_axis` are scaled by one factor, and have that SNR together. Missing samples
    and zero padding get no noise, and do not count towards the SNR.
    """
    recorded = is_recorded(clean)
    added = masked(added, recorded)
    power, noise = ((x**2).sum(-1, keepdims=True) for x in (centred(clean, recorded), added))
    decibels = jnp.asarray(snr_db)[..., None]
    if lead_axis is not None:
        power, noise = jnp.broadcast_arrays(power, noise)
        if not -power.ndim <= lead_axis < power.ndim - 1 or lead_axis == -1:
            raise ValueError(
                f"lead_axis={lead_axis} must be an axis before the last, which is time"
            )
        power, noise = (x.sum(lead_axis, keepdims=True) for x in (power, noise))
        from_end = lead_axis % power.ndim - power.ndim
        decibels = jnp.expand_dims(decibels, max(from_end, -decibels.ndim - 1))
    return jnp.asarray(clean) + added * root(quotient(power, noise)) * 10 ** (-decibels / 20)


def _in_leads(
    draw: Callable[[tuple[int, ...]], Array], shape: tuple[int, ...], leads: Sequence[str] | None
) -> Float[Array, "*batch n"]:
    if leads is None:
        return draw(tuple(shape))
    if isinstance(leads, str) or len(shape) < 2 or shape[-2] != len(leads):
        raise ValueError(f"leads must be a list that names the last axis but one of shape {shape}")
    matrix = lead_matrix(leads)
    potentials = draw((*shape[:-2], matrix.shape[1], shape[-1]))
    seen = jnp.matmul(matrix, potentials, precision="highest")
    return seen / jnp.sqrt(jnp.mean(seen**2, (-2, -1), keepdims=True))


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _drawn(key: Array, kind: str, shape: tuple[int, ...], fs: float, one_room: bool) -> Array:
    if kind == "mains":
        return _standardise(_mains(key, shape, fs, one_room))
    spectrum = rfft(jax.random.normal(key, shape))
    slope = np.maximum(np.arange(spectrum.shape[-1]), 1) ** (-EXPONENTS[kind] / 2)
    return _standardise(irfft(spectrum * slope, shape[-1]))


@partial(jax.jit, static_argnums=2)
def _excerpts(key: Array, recorded: Array, shape: tuple[int, ...]) -> Array:
    recorded = jnp.atleast_2d(recorded)
    if recorded.shape[-1] < shape[-1]:
        raise ValueError(f"the noise has {recorded.shape[-1]} samples, and {shape[-1]} are needed")
    first, second = jax.random.split(key)
    channel = jax.random.randint(first, (*shape[:-1], 1), 0, len(recorded))
    start = jax.random.randint(second, (*shape[:-1], 1), 0, recorded.shape[-1] - shape[-1] + 1)
    return _standardise(recorded[channel, start + jnp.arange(shape[-1])])


def _mains(key: Array, shape: tuple[int, ...], fs: float, one_room: bool) -> Array:
    """50 or 60 Hz, a little off and slowly drifting, with its harmonics below half of `fs`."""
    if fs <= 102:
        raise ValueError(f"mains noise needs a sampling rate above 102 Hz, not {fs}")
    grid, offset, drift, *phases = jax.random.uniform(key, (6, *shape[:-1], 1))
    if one_room:  # the electrodes of one record hear the same mains, each in its own phase
        grid, offset, drift = (x[..., :1, :] for x in (grid, offset, drift))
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
