"""`denoise` and `analyze`, and the two steps that they consist of, `fit` and `apply`."""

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
    """Remove noise and baseline wander from ECGs.

    It works under `jit`, `vmap` and `grad`, with everything but `signal`, `params` and `peaks`
    static. Outside `jit`, a signal whose `Status` is not OK, such as one that is flat or has no
    usable beats, causes a `SignalWarning`.

    Args:
        signal: The ECGs, in any unit and with any batch axes. NaN marks a missing sample.
        fs: The sampling rate in Hz, from 40 to 50,000.
        method: One of "bank", "ekf", "eks", "diff-ekf", "diff-eks", "beat-kf", "gaussians", "lms"
            and "mvss-lms", or a `Method`. "auto" is the method of `params`, or "bank" without them.
        params: The method's parameters, from `default_params`, `load_params`, `tune` or `adapt`.
        **options: The keyword arguments below.

    Keyword Args:
        axis: The time axis; the last one by default. All other axes are independent signals.
        lead_axis: The axis that holds the simultaneous leads of each record, if there is one. They
            share one list of beats, and "bank" and "beat-kf" use the correlation between them.
        peaks: Your own R peaks, as ascending sample indices that are padded at the end with -1.
            The shape is the signal's without its time and lead axes, followed by any length.
        baseline: How baseline wander is removed. "highpass", the default, is a zero-phase filter
            at 0.5 Hz, or at 0.25 Hz for "bank", which removes the remaining wander as noise.
            "median" is the papers' pair of running medians, of 200 and 600 ms, and is slower.
        detector: The beat detector: "learned", the default, or "length-transform".
        kernels: The number of Gaussian kernels for a beat, or "PQRST" for one on each wave. The
            extended Kalman filters use 12 by default, and "gaussians" chooses up to 14.
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute; by
            default `(30, 270)`. A faster range, such as `(400, 800)` for a mouse, shortens every
            time constant. The range does not limit which beats are detected.
        window: The number of seconds that are modelled at a time, from 10 to 600; by default 30.

    Returns:
        The denoised ECGs, in the shape and the unit of `signal`. Missing samples stay NaN.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> noisy = clean + 0.1 * ecgjax.evaluation.noise(1, "white", clean.shape, 128)
        >>> denoised = ecgjax.denoise(noisy, 128)
        >>> bool((denoised - clean).std() < 0.5 * (noisy - clean).std())
        True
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
    """Denoise ECGs, and also return the uncertainty, the baseline, the R peaks and a status.

    Args:
        signal: The ECGs, in any unit and with any batch axes. NaN marks a missing sample.
        fs: The sampling rate in Hz, from 40 to 50,000.
        method: "auto", the name of a built-in method, or a `Method`.
        params: The method's parameters; by default `default_params(method)`.
        **options: The keyword arguments below, which `denoise` explains in full.

    Keyword Args:
        axis: The time axis; the last one by default.
        lead_axis: The axis that holds the simultaneous leads of each record, if there is one.
        peaks: The R peaks as sample indices, if they are known.
        baseline: "highpass" or "median".
        detector: "learned" or "length-transform".
        kernels: The number of Gaussian kernels, or "PQRST".
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute.
        window: The number of seconds that are modelled at a time.

    Returns:
        A `Result`.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> result = ecgjax.analyze(clean, 128)
        >>> result.std.shape, result.status.tolist()
        ((4, 3840), [0, 0, 0, 0])
    """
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
    """Estimate the baseline, the beats, the beat model and the noise levels of ECGs.

    `denoise` is `fit` followed by `apply`. Fit once to try many parameters on the same signals.

    Args:
        signals: The ECGs, in any unit and with any batch axes. NaN marks a missing sample.
        fs: The sampling rate in Hz, from 40 to 50,000.
        method: "auto", the name of a built-in method, or a `Method`.
        **options: The keyword arguments below, which `denoise` explains in full.

    Keyword Args:
        axis: The time axis; the last one by default.
        lead_axis: The axis that holds the simultaneous leads of each record, if there is one.
        peaks: The R peaks as sample indices, if they are known.
        baseline: "highpass" or "median".
        detector: "learned" or "length-transform".
        kernels: The number of Gaussian kernels, or "PQRST".
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute.
        window: The number of seconds that are modelled at a time.

    Returns:
        A `Model` of these signals.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> ecgjax.fit(clean, 128, "eks").kernels.amplitude.shape  # signals, windows, kernels
        (4, 1, 12)
    """
    job = jobs.prepare(signals, fs, method, options)
    model = Model._of(job.run(filtering.fit), arguments.as_method(method), job)
    warn(model.status)
    return model


@public
def apply(model: Model, signals: ArrayLike, params: Any = None) -> Float[Array, "..."]:
    """Filter the signals that a model was fitted to.

    The result is differentiable in `signals` and `params`. The model counts as a constant.

    Args:
        model: The result of `fit`.
        signals: The ECGs that were given to `fit`, in the same shape.
        params: The method's parameters; by default those that the method was fitted with.

    Returns:
        The denoised ECGs, in the shape and the unit of `signals`.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> model = ecgjax.fit(clean, 128, "eks")
        >>> params = ecgjax.default_params("eks").replace(q_shape=2.0)
        >>> ecgjax.apply(model, clean, params).shape
        (4, 3840)
    """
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
    """Return the denoised signals and their statuses."""
    output = job.filter(filtering.denoise, params)
    return job.restored(output.signal), status_of(job.layout, output.status)


def default_params(method: str | Method = "auto") -> Any:
    """Return the parameters that a method uses unless it is given others.

    Args:
        method: "auto", the name of a built-in method, or a `Method`.

    Returns:
        A pytree. For a built-in method it has an attribute for each parameter, the method's name
        as `.method`, and `.replace(...)`, which returns a copy with other values.

    Examples:
        >>> import ecgjax
        >>> ecgjax.default_params("lms").replace(mu=0.05)
        Params(method='lms', mu=0.05)
    """
    return (method if isinstance(method, Method) else Method.named(method)).params
