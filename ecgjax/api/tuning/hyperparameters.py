"""`tune`: optimising a method's parameters by gradient descent."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api import arguments, jobs, offsets
from ecgjax.api.tuning import small_waves, unconstrained
from ecgjax.api.tuning.unconstrained import Unconstrained
from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.arrays import is_traced, kept_on_device, to_numpy
from ecgjax.execution.callers import library_settings
from ecgjax.execution.compiling import stage
from ecgjax.execution.tiles import tiled
from ecgjax.filters.params import Params, with_floats
from ecgjax.methods import METHODS
from ecgjax.methods.method import Method, algorithm_of
from ecgjax.methods.status import Status
from ecgjax.pipeline import filtering
from ecgjax.pipeline.plan import Plan, Shared

# Adam's initial learning rate: if all tuned values have a range and so are logits, and otherwise.
LOGIT_RATE, PLAIN_RATE = 0.25, 0.05
MIN_WINDOWS = 32  # fewer windows are repeated before waves from `small_waves` are added to them
WAVE_PENALTY = 38.0  # dB that are added to the loss for erasing the whole of such a wave


class Tuned(NamedTuple):
    """The result of `tune`.

    Attributes:
        params: The tuned parameters, for the argument `params` of functions such as `denoise`.
        losses: The loss of each step's minibatch, before that step's update.
    """

    params: Any
    losses: Float[np.ndarray, " steps"]


@library_settings()
def tune(
    noisy: ArrayLike,
    fs: float,
    method: str | Method = "auto",
    *,
    clean: ArrayLike | None = None,
    params: Any = None,
    only: Sequence[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    batch_size: int = 64,
    seed: int = 0,
    **options: Unpack[arguments.Options],
) -> Tuned:
    """Optimise a method's parameters on a set of signals, by gradient descent.

    With `clean`, the loss is the mean squared error in dB, ignoring a constant offset. For the
    default method, small waves such as lone P waves are added to the signals, and erasing them is
    penalised. Without `clean`, the loss is the negative log-likelihood of the noisy samples, which
    the four extended Kalman filters and "beat-kf" provide.

    Args:
        noisy: The ECGs, in any unit and with any batch axes. NaN marks a missing sample.
        fs: The sampling rate in Hz, from 40 to 50,000.
        method: "auto", the name of a built-in method, or a `Method`.
        clean: Reference signals without noise or baseline wander, in the shape of `noisy`.
        params: The parameters to start from; by default `default_params(method)`.
        only: The names of the parameters to tune. In a pytree of your own they are paths, such
            as "network" or "network.bias". By default all are tuned, except `r_scale` of the
            extended Kalman filters.
        optimizer: Any optax optimiser. It updates the logit of each built-in parameter, so none
            can leave its range. The default is Adam with a learning rate that decays from 0.25,
            or from 0.05 if any tuned parameter has no range.
        steps: The number of the optimiser's steps.
        batch_size: The number of windows in a minibatch.
        seed: The seed for drawing minibatches.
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
        `Tuned`, with `.params` and `.losses`.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> noisy = clean + 0.1 * ecgjax.evaluation.noise(1, "white", clean.shape, 128)
        >>> tuned = ecgjax.tune(noisy, 128, "lms", clean=clean, steps=5)
        >>> tuned.params.method, tuned.losses.shape
        ('lms', (5,))
    """
    start = arguments.resolve(method, params)
    job = jobs.prepare(noisy, fs, start, options)
    targets = None
    if clean is not None:
        clean = arguments.as_numbers(clean)
        if clean.shape != job.layout.shape:
            raise ValueError(f"clean has shape {clean.shape}, and noisy {job.layout.shape}")
        targets = job.layout.to_rows(offsets.removed(clean, job.layout.axis, job.signals.dtype))
    settings = Optimisation(only, optimizer, steps, batch_size, seed)
    return tune_rows([(job, targets)], start, settings)


class Examples(NamedTuple):
    """The windows to tune on."""

    model: filtering.Fit
    noisy: Float[Array, "*rows leads n"]
    clean: Float[Array, "*rows leads n"] | None
    waves: Float[Array, "*rows leads n"] | None = None  # small waves in `noisy` and `clean`
    shares: Float[Array, "*rows leads"] | None = None  # `small_waves.share` before tuning


class Optimisation(NamedTuple):
    only: Sequence[str] | None = None
    optimizer: optax.GradientTransformation | None = None
    steps: int = 100
    batch_size: int = 64
    seed: int = 0


def tune_rows(
    examples: Sequence[tuple[jobs.Job, Array | None]],
    start: Method,
    settings: Optimisation,
    summed: Callable[[Any], Any] = lambda tree: tree,
) -> Tuned:
    """Tune on pairs of a job and its clean rows. The jobs may differ in sampling rate and length.

    `summed` adds a pytree up over the processes of a cluster.
    """
    _check(start, settings, supervised=all(targets is not None for _, targets in examples))
    numbers = unconstrained.to_unconstrained(start.params, settings.only)
    limits = unconstrained.tunable_ranges(start.params)
    first = LOGIT_RATE if all(limits[name] for name in numbers) else PLAIN_RATE
    rate = optax.cosine_decay_schedule(first, settings.steps, 0.05)
    default = optax.chain(optax.clip_by_global_norm(0.3), optax.adam(rate, b1=0.8, b2=0.95))
    optimizer = optax.with_extra_args_support(settings.optimizer or default)
    rng = np.random.default_rng(settings.seed)
    plans = [job.plan.for_params(start.params) for job, _ in examples]
    pools = kept_on_device([_usable_rows(job, targets, start, rng) for job, targets in examples])
    sizes = np.array([len(pool.noisy) for pool in pools])
    if summed(int(sizes.sum() == 0)):
        raise ValueError("a process has no signal with usable beats, so nothing to tune on")
    shared = jobs.shared_by(plans[0], start.params)

    @partial(jax.jit, static_argnums=0)
    def update(
        plan: Plan,
        numbers: Unconstrained,
        state: optax.OptState,
        batch: Examples,
        sums: Any,
        count: int,
    ) -> tuple[Unconstrained, optax.OptState, Float[Array, ""]]:
        """Take one step. The returned loss is NaN if the loss or its gradient is not finite."""
        value, grad = jax.tree.map(lambda x: (x / count).astype(x.dtype), sums)

        def value_fn(numbers: Unconstrained) -> Array:  # for optimisers with a line search
            return tiled(_losses, plan.load)(
                batch, numbers=numbers, plan=plan, shared=shared
            ).mean()

        updates, state = optimizer.update(
            grad, state, numbers, value=value, grad=grad, value_fn=value_fn
        )
        is_finite = jnp.stack([jnp.isfinite(x).all() for x in (value, *grad.values())]).all()
        return optax.apply_updates(numbers, updates), state, jnp.where(is_finite, value, jnp.nan)

    # The losses are read only after the loop, so that an accelerator need not wait for the host.
    state, losses = optimizer.init(numbers), []
    for _ in range(settings.steps):
        which = rng.choice(len(pools), p=sizes / sizes.sum())
        plan, chosen = plans[which], rng.permutation(sizes[which])[: settings.batch_size]
        batch = jax.tree.map(lambda x, chosen=chosen: x[chosen], pools[which])
        of_rows = tiled(losses_and_gradients, plan.load.with_gradient())
        each = of_rows(batch, numbers=numbers, plan=plan, shared=shared)
        sums, count = summed((jax.tree.map(lambda x: x.sum(0), each), len(chosen)))
        numbers, state, loss = update(plan, numbers, state, batch, sums, count)
        losses.append(loss)
    history = np.array(to_numpy(losses), float)
    if np.isnan(history).any():
        raise ValueError("the loss or its gradient is not finite; lower the learning rate")
    return Tuned(_as_plain_values(unconstrained.from_unconstrained(start.params, numbers)), history)


def _as_plain_values(params: Any) -> Any:
    def converted(part: Any) -> Any:
        return with_floats(part) if isinstance(part, Params) else jnp.asarray(part)

    return jax.tree.map(converted, params, is_leaf=lambda x: isinstance(x, Params))


def _check(start: Method, settings: Optimisation, supervised: bool) -> None:
    if not supervised and not algorithm_of(start).has_likelihood:
        able = ", ".join(name for name, x in METHODS.items() if algorithm_of(x).has_likelihood)
        raise ValueError(f"{start.name} needs clean references; {able} can do without")
    if isinstance(settings.only, str) or (settings.only is not None and not len(settings.only)):
        raise TypeError("only must be a list of at least one name")
    if not unconstrained.selected_names(start.params, settings.only):
        raise ValueError(f"the params of {start.name} hold no float, so there is nothing to tune")
    if settings.steps < 1 or settings.batch_size < 1:
        raise ValueError("steps and batch_size must be at least 1")


def _usable_rows(
    job: jobs.Job, targets: Array | None, start: Method, rng: np.random.Generator
) -> Examples:
    """Return the windows with usable beats and their fits, with small waves added if needed."""
    if is_traced(job.signals):
        raise TypeError("tune runs its own loop; under jit, take the gradient of apply")
    job, targets = replace(job, signals=to_numpy(job.signals)), to_numpy(targets)
    rows = Examples(job.run(filtering.fit), job.signals, targets)
    if job.plan.algorithm.may_lose_small_waves:
        peaks = to_numpy(rows.model.observed.beats.peak)
        job, targets, waves = _with_small_waves(job, targets, peaks, rng)
        model, shared = job.run(filtering.fit), jobs.shared_by(job.plan, start.params)
        apply = tiled(filtering.apply, job.plan.load)
        output = apply(model, job.signals, plan=job.plan, shared=shared)
        rows = Examples(
            model, job.signals, targets, waves, small_waves.share(waves, output - targets)
        )
    usable = (to_numpy(rows.model.observed.status) < Status.NO_BEATS).any(-1)
    return rows if usable.all() else jax.tree.map(lambda x: x[usable], rows)


def _with_small_waves(
    job: jobs.Job, targets: Any, peaks: Any, rng: np.random.Generator
) -> tuple[jobs.Job, Any, Any]:
    """Add a random small wave to three quarters of the windows, in the input and in the target.

    If there are fewer than `MIN_WINDOWS` windows, they are repeated.
    """
    rows = np.resize(np.arange(len(targets)), max(len(targets), MIN_WINDOWS))
    kinds = rng.permutation(len(rows)) % (len(small_waves.KINDS) + 1)
    recorded = (targets + 0 * job.signals)[rows]
    draw = partial(small_waves.random_waves, rng, fs=job.plan.grid.fs)
    waves = np.stack([*map(draw, kinds, recorded, peaks[rows])])
    given = None if job.peaks is None else job.peaks[rows]
    return (
        replace(job, signals=job.signals[rows] + waves, peaks=given),
        targets[rows] + waves,
        waves,
    )


def _loss(
    example: Examples, *, numbers: Unconstrained, plan: Plan, shared: Shared
) -> Float[Array, ""]:
    model, noisy, clean, wave, before = example
    (output,) = filtering.apply_row(
        model,
        noisy,
        params=unconstrained.from_unconstrained(shared.params, numbers),
        networks=shared.networks_of(plan.algorithm),
        plan=plan,
        wanted="likelihood" if clean is None else "signal",
    )
    valid = jnp.isfinite(noisy if clean is None else noisy + clean)

    def mean(x: Array) -> Array:
        return jnp.where(valid, x, 0).sum(-1, keepdims=True) / nonzero(valid.sum(-1, keepdims=True))

    if clean is None:
        by_lead = -mean(output)
    else:
        error = jnp.where(valid, output - clean, 0) / nonzero(model.observed.scale[:, None])
        by_lead = 10 * jnp.log10(mean((error - mean(error)) ** 2) + 1e-9)
    if clean is not None and wave is not None and before is not None:
        lost = small_waves.lost(small_waves.share(wave, output - clean), before)
        by_lead += WAVE_PENALTY * lost[:, None]
    return jnp.mean(by_lead[:, 0], where=model.observed.status < int(Status.NO_BEATS))


_losses = stage(_loss)


@stage
def losses_and_gradients(
    example: Examples, *, numbers: Unconstrained, plan: Plan, shared: Shared
) -> tuple[Float[Array, ""], Unconstrained]:
    return jax.value_and_grad(lambda x: _loss(example, numbers=x, plan=plan, shared=shared))(
        numbers
    )
