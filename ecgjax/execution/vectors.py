"""Array operations that have a name, because some device does them better in another form."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ecgjax.execution.hints import in_memory
from ecgjax.execution.platforms import on_cpu, with_cpu_shortcut

MOST_TABLE_ENTRIES = 250_000


@with_cpu_shortcut
def short_sum(x: Array, axis: int = 0) -> Array:
    return x.sum(axis)


@with_cpu_shortcut
def dense(
    weights: Float[ArrayLike, "inputs outputs"], planes: Float[Array, "inputs *shape"]
) -> Array:
    return jnp.einsum("io,i...->o...", weights, planes)


@with_cpu_shortcut
def in_pieces(function: Callable[[Array], Any], x: Float[Array, " n"]) -> Any:
    """`function(x)`, for a function of each sample on its own."""
    return function(x)


@with_cpu_shortcut
def highest(x: Float[Array, "*rows n"]) -> Int[Array, "*rows"]:
    """For numbers that are not NaN."""
    return x.argmax(-1)


@with_cpu_shortcut
def running_sum(x: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.cumsum(x)


@with_cpu_shortcut
def phasors(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πi·turns)"""
    angle = 2 * np.pi * (turns - jnp.round(turns))
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def rfft(
    x: Float[Array | np.ndarray, "*rows n"], size: int | None = None
) -> Complex[Array, "*rows bins"]:
    """Its gradient is an `irfft`, which needs the same care."""
    return _with_real_ends(jnp.fft.rfft(x, size), size or x.shape[-1])


def irfft(spectrum: Complex[Array, "*rows bins"], size: int | None = None) -> Array:
    return jnp.fft.irfft(_with_real_ends(spectrum, size or 2 * spectrum.shape[-1] - 2), size)


def _with_real_ends(spectrum: Complex[Array, "*rows bins"], size: int) -> Array:
    """cuFFT reads the imaginary parts at 0 Hz and at half the rate, which a CPU ignores."""
    if on_cpu():
        return spectrum
    is_inside = 2 * jnp.arange(spectrum.shape[-1]) % size > 0
    return lax.complex(spectrum.real, jnp.where(is_inside, spectrum.imag, 0))


def correlate(x: Float[Array, " n"], taps: Mapping[int, float], part: slice) -> Array:
    """Σ taps[k]·x[i + k] for each i of `part`, for taps that are few and far apart."""
    shifted = (weight * x[part.start + k : part.stop + k] for k, weight in taps.items())
    return reduce(jnp.add, shifted)


def slices(x: Float[Array, " n"], starts: Int[Array, " k"], width: int) -> Float[Array, "k width"]:
    return jax.vmap(lambda at: lax.dynamic_slice(x, (at,), (width,)))(starts)


def tables_of(entries: int) -> ModuleType:
    """NumPy for a constant table, which XLA would work out in every call, unless it is large."""
    return np if entries <= MOST_TABLE_ENTRIES else jnp


def count(mask: Bool[Array, "..."], axis: int = -1, **options: Any) -> Float[Array, "..."]:
    """How many are true. XLA sums floats on the vector units, and whole numbers one by one."""
    return mask.astype(float).sum(axis, **options)


def bell(x: Array, rough: bool = False) -> Array:
    """exp(−x²/2), to within 4e-6 in float32, or 3e-4 if `rough`. It is never a slow denormal.

    As the 32nd power of a short series for exp(−x²/64), it takes half the time of XLA's own.
    """
    u = jnp.where(x * x < 60, x * x, 60)
    if u.dtype != np.float32 and not rough:
        return jnp.exp(-u / 2)
    terms = [(-64.0) ** -k / math.factorial(k) for k in range(3 if rough else 5)]
    return in_memory(polynomial(terms, u) ** 32)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value
