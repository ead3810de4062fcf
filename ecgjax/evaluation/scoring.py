"""Checking a method's output, and computing the metric columns of a sweep's table from it."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.evaluation import clinical, metrics
from ecgjax.execution.arrays import to_numpy

WAVEFORM: dict[str, Callable[..., Array]] = {
    "snr_improvement": lambda clean, noisy, y, fs: metrics.snr_improvement(clean, noisy, y),
    "prd": lambda clean, noisy, y, fs: metrics.prd(clean, y),
    "correlation": lambda clean, noisy, y, fs: metrics.correlation(clean, y),
    "msewprd": lambda clean, noisy, y, fs: metrics.msewprd(clean, y, fs),
}
KEYS = ("record", "noise", "snr", "method")  # the columns that identify a row

Metric = str | Callable[[np.ndarray, np.ndarray, np.ndarray, float], ArrayLike]
Batch = Float[Array | np.ndarray, "records *leads n"]


def by_column(chosen: Sequence[Metric]) -> dict[str, Metric]:
    """Validate the chosen metrics, and return them by the name of their column."""
    if isinstance(chosen, str) or callable(chosen):
        raise TypeError(f"metrics must be a list, such as [{chosen!r}]")
    known, columns = (*WAVEFORM, *clinical.NAMES), dict[str, Metric]()
    for metric in chosen:
        if not callable(metric) and metric not in known:
            raise ValueError(f"unknown metric {metric!r}; choose from {', '.join(known)}")
        name = metric if isinstance(metric, str) else getattr(metric, "__name__", None)
        if name is None:
            raise TypeError(f"the metric {metric!r} needs a __name__ for its column")
        if name in (*KEYS, *columns):
            raise ValueError(f"two columns would be named {name!r}; rename or drop a metric")
        columns[name] = metric
    return columns


def checked_output(label: str, output: Any, clean: Batch) -> Array:
    """Validate a method's output, and remove its constant offset from `clean`.

    An offset does not count as an error, since denoisers remove the baseline. `clean` and the
    result are NaN where nothing was recorded.
    """
    output = _as_array(output)
    if output.shape != clean.shape:
        raise ValueError(
            f"method {label!r} gave shape {output.shape} for signals of shape {clean.shape}"
        )
    output, missing = _remove_offset(output, clean)
    if missing := int(to_numpy(missing)):
        raise ValueError(
            f"method {label!r} gave NaN or infinity for {missing} samples that its input had, "
            "and cannot be scored without them; let it return its input where it has no estimate"
        )
    return output


def scores(
    columns: dict[str, Metric],
    clean: Batch,
    noisy: Batch,
    output: Batch,
    fs: float,
    reference: clinical.Reference | None,
) -> dict[str, Float[np.ndarray, " records"]]:
    """Return one score for each record, by column.

    `clean`, `noisy` and `output` are NaN where nothing was recorded. `reference` is needed only for
    the clinical metrics.
    """
    found = {}
    if reference is not None:
        by_lead = (x.reshape(len(x), -1, x.shape[-1]) for x in (clean, output))
        found = clinical.scores(reference, *by_lead)
    concatenated = [x.reshape(len(x), -1) for x in (clean, noisy, output)]
    for name, metric in columns.items():
        if callable(metric):
            values = metric(np.array(clean), np.array(noisy), np.array(output), fs)
            found[name] = _custom_scores(name, values, clean)
        elif name in WAVEFORM:
            found[name] = WAVEFORM[name](*concatenated, fs)
    return {name: to_numpy(found[name]) for name in columns}


def _custom_scores(name: str, values: Any, clean: Batch) -> Float[np.ndarray, " records"]:
    """Validate the result of a user's metric, and average it over the leads if it has that axis."""
    values = np.asarray(_as_array(values))
    if values.shape not in (clean.shape[:1], clean.shape[:-1]):
        raise ValueError(
            f"metric {name!r} gave shape {values.shape} for signals of shape {clean.shape}; "
            "it must give one number for each record, or for each of its leads"
        )
    return values if values.ndim == 1 else values.mean(1)


def _as_array(values: Any) -> Array | np.ndarray:
    torch = sys.modules.get("torch")  # a caller that passes a tensor has already imported torch
    if torch and isinstance(values, torch.Tensor):
        values = values.float() if values.itemsize < 4 else values  # NumPy has no bfloat16
        return values.numpy(force=True)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return values if isinstance(values, jax.Array) else np.asarray(values)


@jax.jit
def _remove_offset(output: Array, clean: Array) -> tuple[Array, Array]:
    """Return `output` without its mean offset from `clean`, and the number of samples it lacks."""
    recorded = jnp.isfinite(clean)
    offset = jnp.mean(output - clean, -1, where=recorded, keepdims=True)
    return jnp.where(recorded, output - offset, jnp.nan), (recorded & ~jnp.isfinite(output)).sum()
