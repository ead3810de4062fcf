"""`denoise` and `analyze`, and their two halves, `fit` and `apply`."""

from typing import Any, Unpack

from jaxtyping import Array, ArrayLike, Float

from ecgjax.api import arguments, jobs
from ecgjax.api.arguments import Options
from ecgjax.api.calls.results import Model, Result
from ecgjax.api.marks import peaks_of
from ecgjax.api.statuses import status_of, warn
from ecgjax.execution.arrays import to_jax
from ecgjax.execution.callers import public
from ecgjax.execution.tiles import tiled
from ecgjax.methods.method import Method
from ecgjax.pipeline import filtering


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


def denoise_job(job: jobs.Job, params: Any) -> tuple[Array, Array]:
    output = job.filter(filtering.denoise, params)
    return job.restored(output.signal), status_of(job.layout, output.status)


def default_params(method: str | Method = "auto") -> Any:
    """The method's tunable numbers as shipped: a pytree, with `.method` and `.replace(...)`."""
    return (method if isinstance(method, Method) else Method.named(method)).params
