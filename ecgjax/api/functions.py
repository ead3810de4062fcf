"""The functions that users call."""

import warnings
from typing import Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax.api import arguments
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.results import Model, Result, peaks_of, status_of
from ecgjax.api.stored import default_params
from ecgjax.execution import tiles
from ecgjax.execution.arrays import is_traced, to_jax
from ecgjax.execution.callers import public
from ecgjax.filters.params import Params
from ecgjax.methods import pipeline
from ecgjax.methods.base import Wanted
from ecgjax.methods.status import SignalWarning, Status


@public
def denoise(
    signal: ArrayLike,
    fs: float,
    method: str = "auto",
    *,
    params: Params | None = None,
    **options: Unpack[Options],
) -> Float[Array, "..."]:
    """The ECG without its noise and baseline wander, in the same shape and units.

    Time is the last axis unless `axis` says otherwise, and all other axes are independent signals,
    except `lead_axis`, which holds simultaneous leads of one heart. NaN marks a missing sample.
    Works under jit, vmap and grad, with `fs`, `method` and the options but `peaks` static.
    """
    params = resolve_params(params, method)
    clean, status = denoise_job(arguments.prepare(signal, fs, params.method, options), params)
    _warn(status)
    return to_jax(clean)


@public
def analyze(
    signal: ArrayLike,
    fs: float,
    method: str = "auto",
    *,
    params: Params | None = None,
    **options: Unpack[Options],
) -> Result:
    """`denoise`, with the uncertainty, the baseline, the R peaks and a status for each signal."""
    params = resolve_params(params, method)
    job = arguments.prepare(signal, fs, params.method, options)
    model = fit_job(job)
    _warn(status := model.status)
    clean = _apply(model, job.signals, params, "signal")
    std = _apply(model, job.signals, params, "variance")
    return Result(clean, std, model.baseline, model.peaks, status)


@public
def fit(signals: ArrayLike, fs: float, method: str = "auto", **options: Unpack[Options]) -> Model:
    """Find the baseline, the beats, the beat model and the noise levels of these signals."""
    model = fit_job(arguments.prepare(signals, fs, method, options))
    _warn(model.status)
    return model


@public
def apply(model: Model, signals: ArrayLike, params: Params | None = None) -> Float[Array, "..."]:
    """Filter the signals that `model` was fitted to. Differentiable in `signals` and `params`."""
    if not isinstance(model, Model):
        raise TypeError("the first argument must be the model that ecgjax.fit returned")
    signals, layout = arguments.as_signals(signals), model._layout
    if signals.shape != layout.shape:
        raise ValueError(
            f"the model was fitted to signals of shape {layout.shape}, not {signals.shape}; "
            "a model belongs to its signals, so fit one to these"
        )
    return _apply(model, layout.to_rows(signals), resolve_params(params, model.method), "signal")


@public
def quality(
    signal: ArrayLike,
    fs: float,
    *,
    axis: int = -1,
    lead_axis: int | None = None,
    heart_rate: tuple[float, float] = HUMAN_HEART_RATE,
) -> Float[Array, "..."]:
    """How far each sample of the recording can be read, from 0 to 1, in the signal's shape.

    It is near 1 for a clean heart of any rhythm, and 0 where the lead is flat, missing, at its
    rail or holds no heart. Do not trust a span below 0.5. Works under jit and vmap.
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "heart_rate": heart_rate}
    return to_jax(quality_job(arguments.prepare(signal, fs, "bank", options)))


@public
def detect_peaks(
    signal: ArrayLike,
    fs: float,
    *,
    detector: str = "learned",
    heart_rate: tuple[float, float] = HUMAN_HEART_RATE,
) -> Int[np.ndarray, " beats"]:
    """The sample index of each R peak of one lead. Under jit, use `analyze(...).peaks`."""
    if is_traced(signal):
        raise TypeError("detect_peaks has no fixed shape; under jit, use analyze(...).peaks")
    if np.ndim(signal) != 1:
        raise ValueError(
            f"detect_peaks takes one lead, not shape {np.shape(signal)}; use analyze(...).peaks"
        )
    job = arguments.prepare(signal, fs, "eks", {"detector": detector, "heart_rate": heart_rate})
    observed = tiles.run(pipeline.observe, job.plan, None, (job.signals, None))
    peaks = np.asarray(peaks_of(job.layout, observed.beats.peak), dtype=np.int64)
    return peaks[peaks >= 0]


def resolve_params(params: Params | None, method: str) -> Params:
    return arguments.check_params(default_params(method) if params is None else params, method)


def denoise_job(job: arguments.Job, params: Params) -> tuple[Array, Array]:
    rows = job.signals, job.peaks
    clean, status = tiles.run(pipeline.denoise, job.plan, params, rows, job.plan.bulk)
    return job.layout.from_rows(clean), status_of(job.layout, status)


def quality_job(job: arguments.Job) -> Array:
    rows = tiles.run(pipeline.judge, job.plan, None, (job.signals, None), job.plan.bulk)
    return job.layout.from_rows(rows)


def fit_job(job: arguments.Job) -> Model:
    rows = tiles.run(pipeline.fit, job.plan, None, (job.signals, job.peaks), job.plan.bulk)
    return Model(rows, job.plan, job.layout)


def _apply(model: Model, rows: Array, params: Params, wanted: Wanted) -> Array:
    plan = model._plan
    filtered = tiles.run(pipeline.apply, (plan, wanted), params, (model._rows, rows), plan.bulk)
    return to_jax(model._layout.from_rows(filtered))


def _warn(status: Int[Array, "..."]) -> None:
    if is_traced(status):
        return
    codes = np.asarray(status)
    for code in np.unique(codes[codes != Status.OK]):
        first, *others = np.argwhere(np.atleast_1d(codes) == code).tolist()
        which = f"signal {first}" if codes.ndim else "the signal"
        more = f" (and so for {len(others)} more)" if others else ""
        warnings.warn(f"{which} {Status(code).message}{more}", SignalWarning, stacklevel=4)
