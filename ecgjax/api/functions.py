"""The functions that users call."""

import warnings
from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax import learned
from ecgjax.api import arguments, jobs
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.results import Model, Result, peaks_of, status_of
from ecgjax.conditioning.grid import shared_rate
from ecgjax.execution.arrays import is_at_hand, is_traced, to_jax, to_numpy
from ecgjax.execution.callers import public
from ecgjax.execution.tiles import tiled
from ecgjax.methods.method import Method
from ecgjax.methods.status import SignalWarning, Status
from ecgjax.pipeline import filtering, observing
from ecgjax.pipeline import quality as judging


@public
def denoise(
    signal: ArrayLike,
    fs: float,
    method: str | Method = "auto",
    *,
    params: Any = None,
    **options: Unpack[Options],
) -> Float[Array, "..."]:
    """The ECG without its noise and baseline wander, in the same shape and units.

    Time is the last axis unless `axis` says otherwise, and all other axes are independent signals,
    except `lead_axis`, which holds simultaneous leads of one heart. NaN marks a missing sample.
    Works under jit, vmap and grad, with `fs`, `method` and the options but `peaks` static.
    """
    method = arguments.resolve(method, params)
    clean, status = denoise_job(jobs.prepare(signal, fs, method, options), method.params)
    warn(status)
    return to_jax(clean)


@public
def analyze(
    signal: ArrayLike,
    fs: float,
    method: str | Method = "auto",
    *,
    params: Any = None,
    **options: Unpack[Options],
) -> Result:
    """`denoise`, with the uncertainty, the baseline, the R peaks and a status for each signal."""
    method = arguments.resolve(method, params)
    job = jobs.prepare(signal, fs, method, options)
    output, layout = job.filter(filtering.analyze, method.params), job.layout
    assert output.std is not None and output.baseline is not None and output.beats is not None
    warn(status := status_of(layout, output.status))
    signal, std = map(job.restored, (output.signal, output.std))
    baseline = job.restored(output.baseline, with_offsets=True)
    return to_jax(Result(signal, std, baseline, peaks_of(layout, output.beats), status))


@public
def fit(
    signals: ArrayLike, fs: float, method: str | Method = "auto", **options: Unpack[Options]
) -> Model:
    """Find the baseline, the beats, the beat model and the noise levels of these signals."""
    job = jobs.prepare(signals, fs, method, options)
    model = Model._of(job.run(filtering.fit), arguments.as_method(method), job)
    warn(model.status)
    return model


@public
def apply(model: Model, signals: ArrayLike, params: Any = None) -> Float[Array, "..."]:
    """Filter the signals that `model` was fitted to. Differentiable in `signals` and `params`."""
    if not isinstance(model, Model):
        raise TypeError("the first argument must be the model that ecgjax.fit returned")
    signals, layout = arguments.as_numbers(signals), model._layout
    if signals.shape != layout.shape:
        raise ValueError(
            f"the model was fitted to signals of shape {layout.shape}, not {signals.shape}; "
            "a model belongs to its signals, so fit one to these"
        )
    method = arguments.resolve(model._method(), params)
    plan = model._plan.for_params(method.params)
    job = jobs.job_of(plan, layout, model._fs, signals, model._offsets)
    shared = jobs.shared_by(plan, method.params)
    rows = tiled(filtering.apply, plan.load)(model._rows, job.signals, plan=plan, shared=shared)
    return to_jax(job.restored(rows))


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

    It is near 1 for a clean heart of any rhythm, and 0 where the lead is flat, missing or at its
    rail. Without a heart it stays below 0.01. Do not trust a span below 0.5. Works under jit and
    vmap.
    """
    options: Options = {"axis": axis, "lead_axis": lead_axis, "heart_rate": heart_rate}
    return to_jax(quality_job(jobs.prepare(signal, fs, "bank", options)))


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
    options: Options = {"detector": detector, "heart_rate": heart_rate}
    arguments.check_options(fs, None, options)
    signal = arguments.as_numbers(signal)
    layout, grid = jobs.layout_of(signal.shape, shared_rate(float(fs)), options)
    beats = tiled(observing.find_peaks, observing.load(grid))(
        jobs.rows_of(signal, layout, jobs.offsets_of(signal, layout))[0],
        networks=learned.weights("detector")["detector"],
        grid=grid,
        detector=detector,
    )
    peaks = np.asarray(to_numpy(peaks_of(layout, beats)), dtype=np.int64)
    return peaks[peaks >= 0]


def denoise_job(job: jobs.Job, params: Any) -> tuple[Array, Array]:
    output = job.filter(filtering.denoise, params)
    return job.restored(output.signal), status_of(job.layout, output.status)


def quality_job(job: jobs.Job) -> Array:
    return job.layout.from_rows(job.run(judging.judge, networks=judging.NETWORKS))


def warn(status: Int[Array, "..."], messages: dict[Status, str] | None = None) -> None:
    """`messages` take the place of the statuses' own, which speak of denoising."""
    if not is_at_hand(status) or not (codes := np.asarray(to_numpy(status))).any():
        return
    for code in np.unique(codes[codes != Status.OK]):
        first, *others = np.argwhere(np.atleast_1d(codes) == code).tolist()
        which = f"signal {first}" if codes.ndim else "the signal"
        more = f" (and so for {len(others)} more)" if others else ""
        message = (messages or {}).get(code, Status(code).message)
        warnings.warn(f"{which} {message}{more}", SignalWarning, stacklevel=4)
