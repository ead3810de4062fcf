"""Records × noises × SNRs × methods, as a tidy table."""

import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from operator import itemgetter
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax.api import arguments, jobs
from ecgjax.api.calls import denoising
from ecgjax.evaluation import clinical, scoring
from ecgjax.evaluation.baselines import BASELINES
from ecgjax.evaluation.noises import SYNTHETIC, as_key, excerpts, mix, noise
from ecgjax.evaluation.samples import is_recorded
from ecgjax.execution.arrays import to_numpy
from ecgjax.execution.callers import own_settings
from ecgjax.filters.params import Params
from ecgjax.methods import METHODS
from ecgjax.methods.method import Method

if TYPE_CHECKING:
    import pandas as pd

BATCH = 512  # signals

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
    metrics: Sequence[scoring.Metric] = tuple(scoring.WAVEFORM),
    recorded: Mapping[str, ArrayLike] | None = None,
    names: Sequence[str] | None = None,
    lead_axis: int | None = None,
    leads: Sequence[str] | None = None,
) -> "pd.DataFrame":
    """Add each noise to clean records at each SNR, and score every method on the same signals.

    Args:
        key: A PRNG key of JAX, or a whole number.
        clean: (records, samples) without baseline wander, or (records, leads, samples). NaN and
            zero padding get no noise and are not scored.
        fs: The sampling rate in Hz.
        methods: Names of methods or of the baselines "highpass", "bandpass" and "wavelet",
            parameters, or `Method`s. A mapping gives their labels, and may also hold functions of
            (signals, fs) that return a NumPy array, a JAX array or a PyTorch tensor.
        noises: Of "white", "pink", "brown", "mains" and the names in `recorded`.
        snrs: Of the input, in dB.
        metrics: Names of waveform or clinical metrics, or functions of (clean, noisy, denoised,
            fs) that give a number for each record of a batch.
        recorded: Noises by name, each of (channels, samples) at the rate `fs`.
        names: One for each record. Clips of one subject should share theirs.
        lead_axis: 1 for records of several leads.
        leads: The names of those leads, to add the noise at their electrodes.

    Returns:
        A row for each record, noise, SNR and method, with a column for each metric.

    Raises:
        ValueError: If a method returns NaN or infinity for a sample that its input had.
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
    if not clean.size:
        raise ValueError(f"clean has no samples: its shape is {clean.shape}")
    if not (len(methods) and len(noises) and len(snrs) and metrics):
        raise ValueError("methods, noises, snrs and metrics need at least one entry each")
    if unknown := [kind for kind in noises if kind not in (*SYNTHETIC, *recorded)]:
        raise ValueError(f"unknown noise {unknown[0]!r}; choose from {(*SYNTHETIC, *recorded)}")
    columns, clips = scoring.by_column(metrics), _clip_numbers(labels)
    denoisers = {
        label: _denoiser(method, lead_axis) for label, method in _labelled(methods).items()
    }
    is_clinical = any(metric in clinical.NAMES for metric in metrics)
    references = _references(clean, fs) if is_clinical else None

    tables = []
    for kind, (record, snr) in product(noises, _batches(clean, snrs)):
        truth, draw = clean[record], partial(noise, kind=kind, fs=fs)
        draw = partial(excerpts, recorded=recorded[kind]) if kind in recorded else draw
        keys = _keys(as_key(key), labels[record], clips[record], kind, snr)
        added = jax.vmap(partial(draw, shape=truth.shape[1:], leads=leads))(keys)
        noisy = mix(truth, added, snr, lead_axis=lead_axis)
        target, given = _without_padding(truth, truth), _without_padding(noisy, truth)
        reference = jax.tree.map(itemgetter(record), references)
        for label, denoiser in denoisers.items():
            output = scoring.checked_output(label, denoiser(noisy, fs), target)
            case = dict(zip(scoring.KEYS, (labels[record], kind, snr, label), strict=True))
            found = scoring.scores(columns, target, given, output, fs, reference)
            tables.append(pd.DataFrame(case | found))
    return pd.concat(tables, ignore_index=True)


def _batches(clean: Array, snrs: Sequence[float]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The record and the SNR of each case, about `BATCH` signals at a time."""
    record, snr = map(np.array, zip(*product(range(len(clean)), snrs), strict=True))
    size = max(BATCH * clean.shape[-1] // clean[0].size, 1)
    return ((record[i : i + size], snr[i : i + size]) for i in range(0, len(record), size))


def _references(clean: Array, fs: float) -> clinical.Reference:
    """Each record is delineated once, however many cases it has."""
    by_lead = clean.reshape(len(clean), -1, clean.shape[-1])
    return to_numpy(clinical.reference_of(_without_padding(by_lead, by_lead), fs))


@jax.jit
def _without_padding(signals: Array, clean: Array) -> Array:
    return jnp.where(is_recorded(clean), signals, jnp.nan)


def _clip_numbers(names: np.ndarray) -> Int[np.ndarray, " records"]:
    """How many earlier records have the same name."""
    seen, numbers = Counter[str](), []
    for name in map(str, names):
        numbers.append(seen[name])
        seen[name] += 1
    return np.array(numbers)


def _keys(key: Array, names: np.ndarray, clips: np.ndarray, kind: str, snrs: np.ndarray) -> Array:
    """By name, so that a case gets the same noise whatever else is in the sweep."""
    cases = zip(names, clips, snrs, strict=True)
    texts = (f"{name} {kind} {snr:g}" + f" clip {n}" * bool(n) for name, n, snr in cases)
    seeds = [zlib.crc32(text.encode()) for text in texts]
    return jax.vmap(jax.random.fold_in, (None, 0))(key, np.array(seeds, np.uint32))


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


def check_name(method: str) -> None:
    if method not in (known := ("auto", *METHODS, *BASELINES)):
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(known)}")


def _denoiser(choice: Choice | Denoiser, lead_axis: int | None) -> Denoiser:
    if isinstance(choice, str):
        check_name(choice)
        if choice in BASELINES:
            return BASELINES[choice]
    if callable(choice):  # on a copy, which it may write to
        return lambda signals, fs: choice(np.array(signals), fs)
    method = arguments.resolve(*(("auto", choice) if isinstance(choice, Params) else (choice,)))

    def denoise(signals: np.ndarray, fs: float) -> Array:
        job = jobs.prepare(signals, fs, method, {"lead_axis": lead_axis})
        return denoising.denoise_job(job, method.params)[0]

    return denoise
