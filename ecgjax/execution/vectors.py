"""Array operations that some device computes faster or more reliably in a special way."""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ecgjax.execution.hints import in_memory
from ecgjax.execution.platforms import on_cpu

# The size of the largest table that `table_module` has NumPy compute.
MAX_TABLE_ENTRIES = 250_000
# The block length of the cumulative sum in `counts_up_to`.
BLOCK = 32


def argmax(x: Float[Array, "*rows n"]) -> Int[Array, "*rows"]:
    """Return the `argmax` along the last axis. The values must not be NaN.

    On a CPU, two reductions of floats are faster than `argmax` itself.
    """
    if not on_cpu():
        return x.argmax(-1)
    x, indices = in_memory(x), np.arange(x.shape[-1], dtype=x.dtype)
    return jnp.where(x >= x.max(-1, keepdims=True), indices, indices[-1]).min(-1).astype(int)


def phasors(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Return exp(2πi·turns).

    A CPU uses the Taylor series, because XLA does not vectorise sines there.
    """
    angle = 2 * np.pi * (turns - jnp.round(turns))
    if not on_cpu():
        return lax.complex(jnp.cos(angle), jnp.sin(angle))
    powers = range(20 if angle.dtype == np.float32 else 30)
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in powers]
    cosine, sine = (polynomial(terms[first::2], angle**2) for first in (0, 1))
    return lax.complex(*in_memory((cosine, angle * sine)))


def rfft(
    x: Float[Array | np.ndarray, "*rows n"], size: int | None = None
) -> Complex[Array, "*rows bins"]:
    """Compute `jnp.fft.rfft`. Its gradient is an `irfft`, so it needs `_with_real_ends` too."""
    return _with_real_ends(jnp.fft.rfft(x, size), size or x.shape[-1])


def irfft(spectrum: Complex[Array, "*rows bins"], size: int | None = None) -> Array:
    """Compute `jnp.fft.irfft`, ignoring the imaginary parts at 0 Hz and Nyquist on every device."""
    return jnp.fft.irfft(_with_real_ends(spectrum, size or 2 * spectrum.shape[-1] - 2), size)


def _with_real_ends(spectrum: Complex[Array, "*rows bins"], size: int) -> Array:
    """Set the imaginary parts at 0 Hz and at the Nyquist frequency to zero, except on a CPU.

    The inverse real transform of cuFFT reads them, whereas that of a CPU ignores them.
    """
    if on_cpu():
        return spectrum
    is_inside = 2 * np.arange(spectrum.shape[-1]) % size > 0
    return lax.complex(spectrum.real, jnp.where(is_inside, spectrum.imag, 0))


def counts_up_to(
    index: Int[Array, " k"], counted: Bool[Array, " k"], length: int
) -> Int[Array, " length"]:
    """Return, for each position below `length`, how many counted indices are at or before it.

    The indices must not be negative.
    """
    if not on_cpu():
        return (counted & (index <= jnp.arange(length)[:, None])).sum(-1)
    # A cumulative sum within blocks is a matrix product, which is faster than `cumsum`.
    marks = jnp.zeros(length + -length % BLOCK).at[index].add(counted, mode="drop")
    within = marks.reshape(-1, BLOCK) @ np.tri(BLOCK, dtype=marks.dtype).T
    return (within + (within[:, -1:].cumsum(0) - within[:, -1:])).ravel()[:length].astype(int)


def sums_by_index(
    values: Float[Array, "n k"], index: Int[Array, " n"], size: int
) -> Float[Array, "size k"]:
    """Sum the rows of `values` that have the same index, with identical bits in every run."""
    return (_scattered if on_cpu() else _scattered_in_fixed_point)(values, index, size)


def _scattered(values: Array, index: Array, size: int) -> Array:
    return jnp.zeros((size, values.shape[1]), values.dtype).at[index].add(values)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _scattered_in_fixed_point(values: Array, index: Array, size: int) -> Array:
    """Sum by index in fixed-point arithmetic.

    A GPU adds in an undefined order, which changes a sum of floats but not a sum of integers.
    """
    integer = jnp.iinfo(jnp.result_type(int))
    exponent = jnp.frexp(jnp.abs(values).sum(0) + 1)[1] + 2 - integer.bits
    unit = jnp.ldexp(jnp.ones((), values.dtype), exponent)
    return unit * _scattered(jnp.round(values / unit).astype(integer.dtype), index, size)


_scattered_in_fixed_point.defjvp(
    lambda size, at, change: (
        _scattered_in_fixed_point(*at, size),
        _scattered(change[0], at[1], size),
    )
)


def correlate(x: Float[Array, " n"], taps: Mapping[int, float], part: slice) -> Array:
    """Return Σ taps[k]·x[i + k] for each i in `part`. This suits a few, widely spaced taps."""
    shifted = (weight * x[part.start + k : part.stop + k] for k, weight in taps.items())
    return reduce(jnp.add, shifted)


def mix_channels(
    weights: Float[ArrayLike, "inputs outputs"], planes: Float[Array, "inputs rows columns"]
) -> Float[Array, "outputs rows columns"]:
    """Return weighted sums of the input planes, as a 1×1 convolution does.

    A CPU adds term by term, because a matrix product under `vmap` would transpose all the planes.
    Other devices use the product, because the GPU compiler takes many minutes over such a chain of
    sums.
    """
    if not on_cpu():
        return jnp.tensordot(weights, planes, (0, 0))
    columns = jnp.asarray(weights, planes.dtype)[..., None, None]
    return reduce(jnp.add, (columns[k] * planes[k] for k in range(len(planes))))


def slices(x: Float[Array, " n"], starts: Int[Array, " k"], width: int) -> Float[Array, "k width"]:
    """Return the slice of `width` samples that begins at each of `starts`."""
    return jax.vmap(lambda at: lax.dynamic_slice(x, (at,), (width,)))(starts)


def table_module(entries: int) -> ModuleType:
    """Return the module to compute a constant table of this size with: NumPy, unless it is large.

    XLA would recompute a table that is built with `jax.numpy` in every call.
    """
    return np if entries <= MAX_TABLE_ENTRIES else jnp


def count(mask: Bool[Array, "..."], axis: int = -1, **options: Any) -> Float[Array, "..."]:
    """Count the true elements, as a float.

    XLA sums floats on the vector units, but integers one by one.
    """
    return mask.astype(float).sum(axis, **options)


def gaussian(x: Array, rough: bool = False) -> Array:
    """Return the Gaussian exp(−x²/2), to within 4e-6 in float32, or 3e-4 if `rough`.

    It is computed as the 32nd power of a short series for exp(−x²/64), which takes half the time of
    XLA's exponential. x² is clipped at 60, so the result is never a denormal number, which would be
    slow.
    """
    u = jnp.where(x * x < 60, x * x, 60)
    if u.dtype != np.float32 and not rough:
        return jnp.exp(-u / 2)
    terms = [(-64.0) ** -k / math.factorial(k) for k in range(3 if rough else 5)]
    return in_memory(polynomial(terms, u) ** 32)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule. The coefficients start with the constant term."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value
