"""Checking what the caller passed, with errors that say what to change."""

import math
import numbers
from functools import cache, partial
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ecgjax.conditioning.baseline import BASELINES
from ecgjax.conditioning.grid import shared_rate
from ecgjax.execution.arrays import array_module
from ecgjax.execution.callers import unsharded
from ecgjax.filters.params import Params, check_ranges
from ecgjax.methods.base import KernelChoice
from ecgjax.methods.method import Method, algorithm_of, is_built_in
from ecgjax.pipeline.observing import DETECTORS
from ecgjax.windows import WINDOW_SECONDS

HUMAN_HEART_RATE = (30.0, 270.0)
LOWEST_RATE, HIGHEST_RATE = 40, 50_000  # Hz
MAX_KERNELS = 64


class Options(TypedDict, total=False):
    """The keyword arguments of `analyze`, `fit`, `tune` and `denoise`. See `denoise` for each."""

    axis: int
    lead_axis: int | None
    peaks: ArrayLike | None
    baseline: str
    detector: str
    kernels: KernelChoice
    heart_rate: tuple[float, float]
    window: float


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else Method.named(method)


def rate_for(method: str | Method, fs: float) -> float:
    """Return the sampling rate that the programs are compiled for.

    Built-in methods share a program between nearby rates. A user's method gets the exact rate.
    """
    return fs if algorithm_of(as_method(method)).needs_exact_rate else shared_rate(fs)


def check_options(fs: Any, method: str | Method | None, options: Options) -> None:
    """Check everything that can be checked without the signal."""
    check_keywords(options)
    check_rate(fs, time_scale_of(options.get("heart_rate", HUMAN_HEART_RATE)))
    seconds = options.get("window", WINDOW_SECONDS)
    if not _is_number(seconds) or not 10 <= seconds <= 600:
        raise ValueError(f"window must be from 10 to 600 seconds, not {seconds!r}")
    _check_choice("baseline", options.get("baseline", BASELINES[0]), BASELINES)
    _check_choice("detector", options.get("detector", "learned"), tuple(DETECTORS))
    if method is not None:
        _check_kernels(options.get("kernels"), as_method(method))
    axis, lead_axis = options.get("axis", -1), options.get("lead_axis")
    for name, value in (("axis", axis), ("lead_axis", 0 if lead_axis is None else lead_axis)):
        if not isinstance(value, numbers.Integral):
            raise ValueError(f"{name}={value!r} is not an axis; it must be a whole number")
    if axis == lead_axis:
        raise ValueError(f"axis and lead_axis are both {axis}; time and leads need one each")


def check_keywords(options: Options) -> None:
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"unknown keyword {unknown[0]!r}; the options are {known}")


def as_signals(signals: Any) -> Array:
    """Convert to JAX's default float type: float32, unless the caller has enabled float64."""
    return as_numbers(signals).astype(jnp.result_type(float), copy=False)


def as_numbers(signals: Any) -> Array:
    """Convert to one array of real numbers, and keep its dtype."""
    if isinstance(signals, np.ma.MaskedArray):
        signals = np.ma.filled(signals.astype(float), np.nan)
    xp = array_module(signals)
    try:
        signals = xp.asarray(signals if isinstance(signals, jax.Array) else np.asarray(signals))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "the signal must be one array of numbers; pad signals of unequal length with NaN"
        ) from error
    if not any(jnp.issubdtype(signals.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"the signal must hold real numbers, not {signals.dtype}")
    if signals.ndim == 0:
        raise ValueError(f"the signal has no samples along time: its shape is {signals.shape}")
    return signals


def check_rate(fs: Any, time_scale: float = 1.0) -> float:
    if isinstance(fs, jax.core.Tracer):
        raise TypeError("fs must be static under jit: close over it, or use static_argnames")
    if not _is_number(fs):
        raise TypeError(f"fs must be the sampling rate in Hz, not {fs!r}")
    lowest = LOWEST_RATE * time_scale
    if not lowest <= fs <= HIGHEST_RATE:
        raise ValueError(f"fs must be in Hz, from {lowest:.0f} to {HIGHEST_RATE}, not {fs}")
    return float(fs)


def time_scale_of(heart_rate: Any) -> float:
    """Return the factor, at least 1, by which these heart rates exceed `HUMAN_HEART_RATE`."""
    if np.shape(heart_rate) != (2,) or not 0 < heart_rate[0] < heart_rate[1] <= 2000:
        raise ValueError(
            f"heart_rate must be (lowest, highest) in beats a minute, not {heart_rate!r}"
        )
    middle = math.sqrt(math.prod(heart_rate) / math.prod(HUMAN_HEART_RATE))
    return float(max(1, middle, heart_rate[1] / HUMAN_HEART_RATE[1]))


def resolve(method: str | Method, params: Any = None) -> Method:
    """Return the method with its parameters checked and converted to arrays.

    The arrays have a fixed dtype, so that new values never cause a new compilation.
    """
    if method == "auto" and isinstance(params, Params):
        method = params.method
    if params is None and isinstance(method, str):
        return _with_defaults(method, jax.dtypes.canonicalize_dtype(float))
    method = as_method(method)
    params = method.params if params is None else params
    if is_built_in(method):
        if not isinstance(params, Params):
            raise TypeError("params must come from default_params, load_params or tune")
        if method.name != params.method:
            raise ValueError(f"these params are for {params.method!r}, not for {method.name!r}")
    for part in jax.tree.leaves(params, lambda x: isinstance(x, Params)):
        if isinstance(part, Params):
            check_ranges(part)
    return method.with_params(_as_arrays(params))


@cache
def _with_defaults(name: str, _: np.dtype) -> Method:
    return jax.tree.map(partial(np.asarray, dtype=jnp.result_type(float)), Method.named(name))


def _as_arrays(params: Any) -> Any:
    """Convert the leaves to arrays. Integers stay integers, except in a built-in `Params`."""
    xp, real = array_module(params), jnp.result_type(float)

    def converted(part: Any) -> Any:
        if isinstance(part, Params):
            return jax.tree.map(lambda number: xp.asarray(number, real), part)
        dtype = part.dtype if isinstance(part, jax.Array) else np.asarray(part).dtype
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.number, jnp.bool_)):
            raise TypeError(f"params must hold only numbers and arrays of them, not {part!r}")
        return xp.asarray(part, real if jnp.issubdtype(dtype, jnp.floating) else None)

    return jax.tree.map(converted, params, is_leaf=lambda x: isinstance(x, Params))


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def _check_kernels(choice: Any, method: Method) -> None:
    if choice is None:
        return
    name, algorithm = method.name, algorithm_of(method)
    if not algorithm.has_kernels:
        raise ValueError(f"{name} has no kernels; leave kernels out, or choose another method")
    if isinstance(choice, str) and choice == "PQRST":
        if not algorithm.has_five_waves:
            raise ValueError(f'{name} places its own kernels; "PQRST" is for the Kalman filters')
    elif not isinstance(choice, numbers.Integral) or not 1 <= int(choice) <= MAX_KERNELS:
        raise ValueError(
            f'kernels must be a whole number from 1 to {MAX_KERNELS}, or "PQRST", not {choice!r}'
        )


def as_peaks(peaks: Any) -> Int[Array, "*records k"]:
    peaks = unsharded(array_module(peaks).asarray(peaks))
    if peaks.ndim == 0 or (peaks.size and peaks.dtype.kind not in "iu"):
        raise TypeError("peaks must be an array of whole sample indices, padded at the end with -1")
    return peaks
