"""The extended Kalman filters on a phase and kernels that the caller provides.

Each function checks its arguments, and then runs a pure function of one signal on the whole batch.
"""

import math
import numbers
from collections.abc import Callable
from functools import cache
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Real

from ecgjax.api import arguments
from ecgjax.beats.phase import linear_phase
from ecgjax.execution.arrays import for_each, is_concrete
from ecgjax.execution.callers import library_settings
from ecgjax.execution.compiling import jitted
from ecgjax.filters.params import Params
from ecgjax.methods import METHODS, given_model
from ecgjax.methods.given_model import Posterior
from ecgjax.methods.method import Method, algorithm_of
from ecgjax.model import given_phase
from ecgjax.model.kernels import Kernels

T = TypeVar("T")


@library_settings()
def cardiac_phase(peaks: Real[ArrayLike, "*batch beats"], length: int) -> Float[Array, "*batch n"]:
    """The phase of each sample, which rises linearly by 2π from one R peak to the next.

    Before the first peak and after the last it continues at the rate of the nearest interval
    (Sameni et al., IEEE Trans. Biomed. Eng. 54(12), 2007).

    Args:
        peaks: The R peaks' positions in samples, ascending. They may be fractional. In a batch,
            pad them at the end with -1 or NaN.
        length: The number of samples. It is static under `jit`.

    Returns:
        The phase in radians, from −π to π and zero at each peak. It is NaN throughout for a
        signal of a batch that has fewer than two peaks.

    Examples:
        >>> import ecgjax
        >>> [round(float(x), 2) for x in ecgjax.cardiac_phase([1, 5], 3)]
        [-1.57, 0.0, 1.57]
    """
    if not isinstance(length, numbers.Integral) or length < 1:
        raise ValueError(f"length must be a whole number of samples above zero, not {length!r}")
    peaks = _floats("peaks", peaks)
    if peaks.ndim == 0 or peaks.shape[-1] < 2:
        raise ValueError(f"peaks must hold two peaks or more, and has shape {peaks.shape}")
    if is_concrete(peaks):
        used = np.asarray(peaks) >= 0
        if (used[..., 1:] & ~(used[..., :-1] & (np.diff(peaks) > 0))).any():
            raise ValueError("peaks must be ascending, with any padding of -1 at the end")
    return _over_batch(peaks, batch=peaks.shape[:-1], function=linear_phase, length=int(length))


@library_settings()
def fit_kernels(
    samples: Float[ArrayLike, "*batch n"],
    phase: Float[ArrayLike, "*batch n"],
    start: int | Literal["PQRST"] | Kernels,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
) -> Kernels:
    """Fit a sum of Gaussians of the phase to the samples, by least squares.

    The result is differentiable in `samples` and `phase`. The derivative comes from implicit
    differentiation, which assumes that the fit has converged.

    Args:
        samples: The signals, without baseline wander and in any unit. NaN marks a missing sample.
        phase: Each sample's phase in radians. Its leading axes broadcast against the samples'.
        start: The kernels to start from; or how many kernels matching pursuit should place; or
            "PQRST" for five that start on those waves, in that order.
        optimizer: Any optax optimiser; `optax.lbfgs()` by default. It moves the amplitudes in
            units of the signal's standard deviation, the logarithms of the widths, and the
            centres in units of the starting widths. Reuse the object to avoid a new compilation.
        steps: The number of the optimiser's steps.

    Returns:
        One set of kernels for each signal, in the signal's unit.

    Examples:
        >>> import ecgjax
        >>> phase = ecgjax.cardiac_phase([50, 150, 250], 300)
        >>> samples = ecgjax.Kernels([2.0], [0.1], [0.0])(phase)
        >>> round(float(ecgjax.fit_kernels(samples, phase, 1).amplitude[0]), 2)
        2.0
    """
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"steps must be a whole number, not {steps!r}")
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.adam(0.02): {optimizer!r}"
        )
    placed: Any = None
    if not isinstance(start, Kernels):
        is_count = isinstance(start, numbers.Integral) and 1 <= start <= arguments.MAX_KERNELS
        if not (is_count or (isinstance(start, str) and start == "PQRST")):
            raise ValueError(
                f'start must be Kernels, "PQRST" or a count up to {arguments.MAX_KERNELS}, '
                f"not {start!r}"
            )
        placed = int(start) if is_count else start
    given = {} if placed else {"start": _checked("start", start)}
    batch, rows = _broadcast(samples, phase, **given)
    return _over_batch(
        *rows,
        batch=batch,
        function=given_phase.fit,
        placed=placed,
        optimizer=optimizer or _lbfgs(),
        steps=int(steps),
    )


@library_settings()
def posterior(
    samples: Float[ArrayLike, "*batch n"],
    fs: float,
    method: str | Method = "eks",
    *,
    phase: Float[ArrayLike, "*batch n"],
    kernels: Kernels,
    noise_variance: Float[ArrayLike, "*batch"],
    params: Params | None = None,
) -> Posterior:
    """Run an extended Kalman filter or smoother on a given model.

    It removes no baseline, detects no beats and cuts no windows. It is differentiable in every
    array, and their leading axes broadcast. docs/own-model.md has the equations and the papers.

    Args:
        samples: The signals, in any unit. NaN marks a missing sample, which gets an estimate.
        fs: The sampling rate in Hz. It is static under `jit`.
        method: "ekf", "eks", "diff-ekf" or "diff-eks".
        phase: Each sample's phase in radians. NaN marks padding, where the results are NaN.
        kernels: The beat as a function of the phase, in the signal's unit.
        noise_variance: The variance of the measurement noise, in that unit squared.
        params: The method's parameters; by default `default_params(method)`.

    Returns:
        The state's mean and covariance at each sample, and each signal's log-likelihood.

    Examples:
        >>> import ecgjax
        >>> phase = ecgjax.cardiac_phase([50, 150, 250], 300)
        >>> kernels = ecgjax.Kernels([2.0], [0.1], [0.0])
        >>> model = {"phase": phase, "kernels": kernels, "noise_variance": 0.01}
        >>> ecgjax.posterior(kernels(phase), 128, "eks", **model).covariance.shape
        (300, 2, 2)
    """
    fs, method = arguments.check_rate(fs), arguments.resolve(method, params)
    if (kalman := algorithm_of(method).kalman) is None:
        able = ", ".join(name for name, x in METHODS.items() if algorithm_of(x).kalman)
        raise ValueError(f"method must be one of {able}, not {method.name!r}")
    variance = _floats("noise_variance", noise_variance)
    if is_concrete(variance) and not np.all(np.isfinite(variance) & (variance > 0)):
        raise ValueError("noise_variance must be finite and above zero")
    batch, rows = _broadcast(
        samples, phase, kernels=_checked("kernels", kernels), noise_variance=variance
    )
    return _over_batch(
        *rows,
        batch=batch,
        function=given_model.posterior,
        params=method.params,
        kalman=kalman,
        fs=fs,
    )


@cache
def _lbfgs() -> optax.GradientTransformation:
    return optax.lbfgs()


@jitted
def _over_batch(*rows: Any, batch: tuple[int, ...], function: Callable[..., T], **shared: Any) -> T:
    """Apply `function` to each signal, for arrays that all start with the axes of `batch`."""
    count = math.prod(batch)
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), rows)
    each = for_each if count else jax.vmap
    results = each(lambda *row: function(*row, **shared))(*flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


def _floats(name: str, values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        return (jnp if isinstance(values, jax.Array) else np).asarray(
            values, jnp.result_type(float)
        )
    except jax.errors.TracerArrayConversionError:  # a list of traced numbers
        return jnp.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be one array of real numbers") from error


def _checked(name: str, kernels: Any) -> Kernels:
    if not isinstance(kernels, Kernels):
        raise TypeError(f"{name} must be ecgjax.Kernels, not {type(kernels).__name__}")
    kernels = kernels.as_arrays(name)
    if is_concrete(kernels.width) and not np.all(np.asarray(kernels.width) > 0):
        raise ValueError(f"{name}.width must be above zero")
    return kernels


def _broadcast(samples: Any, phase: Any, **others: Any) -> tuple[tuple[int, ...], list[Any]]:
    """Return the shape of the batch, and the arguments broadcast to those leading axes."""
    samples, phase = _floats("samples", samples), _floats("phase", phase)
    if samples.ndim == 0 or samples.shape[-1] < 2:
        raise ValueError(f"samples must have a last axis of time, and has shape {samples.shape}")
    if phase.shape[-1:] != samples.shape[-1:]:
        raise ValueError(
            f"phase has shape {phase.shape}, and needs {samples.shape[-1]} values along time"
        )
    batch, given = samples.shape[:-1], {"samples": samples, "phase": phase, **others}
    leading = {"samples": batch, "phase": phase.shape[:-1]}
    leading |= {name: getattr(x, "offset", x).shape for name, x in others.items()}
    for name, shape in leading.items():
        try:
            batch = np.broadcast_shapes(batch, shape)
        except ValueError:
            raise ValueError(
                f"{name} is for a batch of shape {shape}, and the signals have {batch}"
            ) from None

    def spread(name: str) -> Any:
        own = len(leading[name])
        return jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[own:]), given[name])

    return batch, [*map(spread, given)]
