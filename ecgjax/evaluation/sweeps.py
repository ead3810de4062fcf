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
from ecgjax.evaluation.noises import SYNTHETIC, as_key, excerpts, mix, noise
from ecgjax.execution.arrays import to_numpy
from ecgjax.execution.callers import own_settings
from ecgjax.filters.params import Params
from ecgjax.methods.method import Method

if TYPE_CHECKING:
    import pandas as pd

BATCH = 512

Denoiser = Callable[[np.ndarray, float], ArrayLike]
Choice = str | Method | Params


@own_settings()
def sweep(
    key: Array | int,
    clean: Float[ArrayLike, "records *leads n"],
    fs: float,
    *,
    methods: Sequence[Choice] | Mapping[str, Choice | Denoiser] = ("auto",),
    noises: Sequence[str] = ("white", "pink"),
    snrs: Sequence[float] = (-5, 0, 5, 10),
    recorded: Mapping[str, ArrayLike] | None = None,
    names: Sequence[str] | None = None,
    lead_axis: int | None = None,
    leads: Sequence[str] | None = None,
) -> "pd.DataFrame":
    """One row for each record, noise, SNR and method. Every method gets the same noisy signals.

    `clean` should have no baseline wander. `recorded` holds noises by name, at the rate `fs`.
    As a mapping, `methods` gives the labels, and may hold any function of (signals, fs).
    With `lead_axis=1` a record has several leads, and their names put the noise at the electrodes.
    """
    import pandas as pd

    clean, recorded = arguments.as_signals(clean), recorded or {}
    labels = np.arange(len(clean)) if names is None else np.asarray(names)
    if lead_axis not in (None, 1, -2) or (leads is not None and lead_axis is None):
        raise ValueError("for several leads, pass (records, leads, samples) with lead_axis=1")
    if clean.ndim != (2 if lead_axis is None else 3) or len(labels) != len(clean):
        raise ValueError(
            "clean must be (records, samples), or (records, leads, samples) with lead_axis=1, "
            f"with a name for each record; its shape is {clean.shape}"
        )
    if not (len(methods) and len(noises) and len(snrs)):
        raise ValueError("methods, noises and snrs need at least one entry each")
    if unknown := [kind for kind in noises if kind not in (*SYNTHETIC, *recorded)]:
        raise ValueError(f"unknown noise {unknown[0]!r}; choose from {(*SYNTHETIC, *recorded)}")
    denoisers = {
        label: _denoiser(method, lead_axis) for label, method in _labelled(methods).items()
    }
    record, snr = map(np.array, zip(*product(range(len(clean)), snrs), strict=True))
    tables, batch = [], max(BATCH * clean.shape[-1] // clean[0].size, 1)
    for kind, first in product(noises, range(0, len(record), batch)):
        part = slice(first, first + batch)
        truth = clean[record[part]]
        # By name, so that a case gets the same noise whatever else is in the sweep.
        cases = zip(labels[record[part]], snr[part], strict=True)
        seeds = np.array(
            [zlib.crc32(f"{name} {kind} {level:g}".encode()) for name, level in cases], np.uint32
        )
        keys = jax.vmap(jax.random.fold_in, (None, 0))(as_key(key), seeds)
        draw = partial(noise, kind=kind, fs=fs)
        draw = partial(excerpts, recorded=recorded[kind]) if kind in recorded else draw
        added = jax.vmap(partial(draw, shape=truth.shape[1:], leads=leads))(keys)
        noisy = mix(truth, added, snr[part], lead_axis=lead_axis)
        for label, denoiser in denoisers.items():
            case = {
                "record": labels[record[part]],
                "noise": kind,
                "snr": snr[part],
                "method": label,
            }
            tables.append(pd.DataFrame(case | _scores(truth, noisy, denoiser(noisy, fs), fs)))
    return pd.concat(tables, ignore_index=True)


def _labelled(methods: Sequence | Mapping) -> Mapping[str, Choice | Denoiser]:
    if isinstance(methods, Mapping):
        return methods
    labelled = {_label(m): m for m in methods}
    if len(labelled) < len(methods):
        raise ValueError("two methods have the same label; pass a dict of them by label")
    return labelled


def _label(method: Choice) -> str:
    if isinstance(method, Params):
        return f"{method.method} (params)"
    if not isinstance(method, str | Method):
        raise TypeError(f"{method!r} has no name; pass the methods as a dict by label")
    return method if isinstance(method, str) else method.name


def _denoiser(choice: Choice | Denoiser, lead_axis: int | None) -> Denoiser:
    if callable(choice):
        return lambda signals, fs: choice(np.asarray(signals), fs)
    method = arguments.resolve(*(("auto", choice) if isinstance(choice, Params) else (choice,)))

    def denoise(signals: np.ndarray, fs: float) -> Array:
        job = arguments.prepare(signals, fs, method, {"lead_axis": lead_axis})
        return functions.denoise_job(job, method.params)[0]

    return denoise


def _scores(clean: Array, noisy: Array, output: ArrayLike, fs: float) -> dict[str, Array]:
    if np.shape(output) != clean.shape:
        raise ValueError(f"a method gave shape {np.shape(output)} for signals of {clean.shape}")
    # A denoiser removes the baseline, so a constant offset is not its error.
    output = output - jax.numpy.nanmean(output - clean, -1, keepdims=True)
    clean, noisy, output = (
        jax.numpy.reshape(x, (len(x), -1)) for x in (clean, noisy, output)
    )  # end to end
    scores = {
        "snr_improvement": metrics.snr_improvement(clean, noisy, output),
        "prd": metrics.prd(clean, output),
        "correlation": metrics.correlation(clean, output),
        "msewprd": metrics.msewprd(clean, output, fs),
    }
    return to_numpy(scores)
