"""Records × noises × SNRs × methods, as a tidy table."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api import arguments, functions
from ecgjax.evaluation import metrics
from ecgjax.evaluation.noises import SYNTHETIC, excerpts, mix, noise
from ecgjax.execution.arrays import to_numpy
from ecgjax.execution.callers import own_settings
from ecgjax.filters.params import Params

if TYPE_CHECKING:
    import pandas as pd

BATCH = 512

Denoiser = Callable[[np.ndarray, float], ArrayLike]


@own_settings()
def sweep(
    key: Array,
    clean: Float[ArrayLike, "records n"],
    fs: float,
    *,
    methods: Sequence[str | Params] | Mapping[str, str | Params | Denoiser] = ("auto",),
    noises: Sequence[str] = ("white", "pink"),
    snrs: Sequence[float] = (-5, 0, 5, 10),
    recorded: Mapping[str, ArrayLike] | None = None,
    names: Sequence[str] | None = None,
) -> "pd.DataFrame":
    """One row for each record, noise, SNR and method. Every method gets the same noisy signals.

    `clean` should have no baseline wander. `recorded` holds noises by name, at the rate `fs`.
    As a mapping, `methods` gives the labels, and may hold any function of (signals, fs).
    """
    import pandas as pd

    clean, recorded = arguments.as_signals(clean), recorded or {}
    labels = np.arange(len(clean)) if names is None else np.asarray(names)
    if clean.ndim != 2 or len(labels) != len(clean):
        raise ValueError(f"clean must be (records, samples), with a name each, not {clean.shape}")
    if not (len(methods) and len(noises) and len(snrs)):
        raise ValueError("methods, noises and snrs need at least one entry each")
    if unknown := [kind for kind in noises if kind not in (*SYNTHETIC, *recorded)]:
        raise ValueError(f"unknown noise {unknown[0]!r}; choose from {(*SYNTHETIC, *recorded)}")
    denoisers = {label: _denoiser(method) for label, method in _labelled(methods).items()}
    record, snr = map(np.array, zip(*product(range(len(clean)), snrs), strict=True))
    tables = []
    for kind, first in product(noises, range(0, len(record), BATCH)):
        part = slice(first, first + BATCH)
        truth = clean[record[part]]
        # By name, so that a case gets the same noise whatever else is in the sweep.
        cases = zip(labels[record[part]], snr[part], strict=True)
        seeds = np.array(
            [zlib.crc32(f"{name} {kind} {level:g}".encode()) for name, level in cases], np.uint32
        )
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, seeds)
        if kind in recorded:
            added = jax.vmap(partial(excerpts, recorded=recorded[kind], shape=truth.shape[1:]))(
                keys
            )
        else:
            added = jax.vmap(partial(noise, kind=kind, shape=truth.shape[1:], fs=fs))(keys)
        noisy = mix(truth, added, snr[part])
        for label, denoiser in denoisers.items():
            case = {
                "record": labels[record[part]],
                "noise": kind,
                "snr": snr[part],
                "method": label,
            }
            tables.append(pd.DataFrame(case | _scores(truth, noisy, denoiser(noisy, fs), fs)))
    return pd.concat(tables, ignore_index=True)


def _labelled(methods: Sequence | Mapping) -> Mapping[str, str | Params | Denoiser]:
    if isinstance(methods, Mapping):
        return methods
    labelled = {m if isinstance(m, str) else f"{m.method} (params)": m for m in methods}
    if len(labelled) < len(methods):
        raise ValueError("two methods have the same label; pass a dict of them by label")
    return labelled


def _denoiser(method: str | Params | Denoiser) -> Denoiser:
    if callable(method):
        return lambda signals, fs: method(np.asarray(signals), fs)
    given, name = (None, method) if isinstance(method, str) else (method, "auto")
    params = functions.resolve_params(given, name)
    return lambda x, fs: functions.denoise_job(arguments.prepare(x, fs, params.method, {}), params)[
        0
    ]


def _scores(clean: Array, noisy: Array, output: ArrayLike, fs: float) -> dict[str, Array]:
    # A denoiser removes the baseline, so a constant offset is not its error.
    output = output - jax.numpy.nanmean(output - clean, -1, keepdims=True)
    scores = {
        "snr_improvement": metrics.snr_improvement(clean, noisy, output),
        "prd": metrics.prd(clean, output),
        "correlation": metrics.correlation(clean, output),
        "msewprd": metrics.msewprd(clean, output, fs),
    }
    return to_numpy(scores)
