"""The sweep, which scores every combination of record, noise, SNR and method."""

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
from ecgjax.execution.callers import library_settings
from ecgjax.filters.params import Params
from ecgjax.methods import METHODS
from ecgjax.methods.method import Method

if TYPE_CHECKING:
    import pandas as pd

BATCH = 512  # the most signals that a method gets in one call; each lead counts as one

Denoiser = Callable[[np.ndarray, float], ArrayLike]
Choice = str | Method | Params


@library_settings()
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

    A constant offset in a method's output does not count as an error. The noise that a record gets
    depends only on `key`, the record's name, the number of earlier records with that name, the kind
    of noise and the SNR. It does not depend on the rest of the sweep.

    Args:
        key: A JAX PRNG key, or an integer seed.
        clean: Reference signals without baseline wander, of shape `(records, samples)` or
            `(records, leads, samples)`. NaN and zero padding get no noise and are not scored.
        fs: The sampling rate in Hz.
        methods: A list of methods, or a dict from labels to methods. A method is the name of a
            built-in method, the name of a baseline ("highpass", "bandpass" or "wavelet"), a set of
            parameters, or a `Method`. A dict may also hold functions of `(signals, fs)`. Such a
            function gets its own NumPy copy of a batch, and returns a NumPy array, a JAX array or a
            PyTorch tensor of the same shape.
        noises: The kinds of noise to add: "white", "pink", "brown", "mains" or keys of `recorded`.
        snrs: The signal-to-noise ratios of the input, in dB.
        metrics: Names of metrics, or functions of `(clean, noisy, denoised, fs)` that return one
            number for each record of a batch, or for each of its leads. The default is the four
            waveform metrics "snr_improvement", "prd", "correlation" and "msewprd". The clinical
            metrics are "r_error", "st_error", "t_error", "qt_error", "beats_erased" and
            "beats_drawn"; docs/evaluation.md defines them.
        recorded: Recorded noises by name, as `load_noise` returns them. Each has the shape
            `(channels, samples)` and the sampling rate `fs`.
        names: A name for each record; by default its index. Give all clips of one subject the same
            name, since `compare` treats different names as independent.
        lead_axis: 1 if `clean` has several leads, and otherwise None.
        leads: The names of those leads. The noise is then generated at their electrodes, as in
            `noise`. By default, each lead gets independent noise.

    Returns:
        A pandas table with a row for each record, noise, SNR and method. It has the columns
        `record`, `noise`, `snr` and `method`, and a column for each metric.

    Raises:
        ValueError: If a method, a noise or a metric is unknown, if a method returns the wrong
            shape, or if it returns NaN or infinity for a sample that its input had.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> table = evaluation.sweep(
        ...     1, clean, 128, methods=["bandpass", "wavelet"], noises=["white"], snrs=[0, 5],
        ...     metrics=["snr_improvement"],
        ... )
        >>> list(table.columns)
        ['record', 'noise', 'snr', 'method', 'snr_improvement']
        >>> len(table)  # 4 records, 1 noise, 2 SNRs and 2 methods
        16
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
    """Split all pairs of a record index and an SNR into batches of about `BATCH` signals."""
    record, snr = map(np.array, zip(*product(range(len(clean)), snrs), strict=True))
    size = max(BATCH * clean.shape[-1] // clean[0].size, 1)
    return ((record[i : i + size], snr[i : i + size]) for i in range(0, len(record), size))


def _references(clean: Array, fs: float) -> clinical.Reference:
    """Measure each clean record once, so that all its noises, SNRs and methods share the result."""
    by_lead = clean.reshape(len(clean), -1, clean.shape[-1])
    return to_numpy(clinical.reference_of(_without_padding(by_lead, by_lead), fs))


@jax.jit
def _without_padding(signals: Array, clean: Array) -> Array:
    """Set `signals` to NaN wherever `clean` is missing or padded."""
    return jnp.where(is_recorded(clean), signals, jnp.nan)


def _clip_numbers(names: np.ndarray) -> Int[np.ndarray, " records"]:
    """Count, for each record, the earlier records that have the same name."""
    seen, numbers = Counter[str](), []
    for name in map(str, names):
        numbers.append(seen[name])
        seen[name] += 1
    return np.array(numbers)


def _keys(key: Array, names: np.ndarray, clips: np.ndarray, kind: str, snrs: np.ndarray) -> Array:
    """Derive a PRNG key for each case from its record's name, clip number, noise and SNR.

    A case therefore gets the same noise whatever else is in the sweep.
    """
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
    if callable(choice):  # the function gets a copy of the signals, so it may overwrite them
        return lambda signals, fs: choice(np.array(signals), fs)
    method = arguments.resolve(*(("auto", choice) if isinstance(choice, Params) else (choice,)))

    def denoise(signals: np.ndarray, fs: float) -> Array:
        job = jobs.prepare(signals, fs, method, {"lead_axis": lead_axis})
        return denoising.denoise_job(job, method.params)[0]

    return denoise
