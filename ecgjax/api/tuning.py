"""Tuning a method's numbers by gradient descent."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from ecgjax.api import arguments, functions
from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution import tiles
from ecgjax.execution.arrays import is_traced, to_numpy
from ecgjax.execution.callers import own_settings
from ecgjax.execution.compiling import stage
from ecgjax.filters.params import Params, ranges
from ecgjax.methods import METHODS, pipeline
from ecgjax.methods.base import Wanted
from ecgjax.methods.status import Status

Free = dict[str, Array]  # the numbers being tuned, each mapped onto the whole real line


class Tuned(NamedTuple):
    params: Params
    losses: Float[np.ndarray, " steps"]  # of each step's minibatch, before that step


@own_settings()
def tune(
    noisy: ArrayLike,
    fs: float,
    method: str = "auto",
    *,
    clean: ArrayLike | None = None,
    params: Params | None = None,
    only: Sequence[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    batch_size: int = 64,
    seed: int = 0,
    **options: Unpack[arguments.Options],
) -> Tuned:
    """Tune from `params`, or from the defaults: all the numbers, or `only` those named.

    With `clean`, the loss is the mean squared error in dB. Without it, it is the negative
    log-likelihood of the noisy samples, which only the Kalman methods have. A minibatch is
    `batch_size` windows of 30 s.
    """
    start = functions.resolve_params(params, method)
    job = arguments.prepare(noisy, fs, start.method, options)
    targets = None
    if clean is not None:
        clean = arguments.as_signals(clean)
        if clean.shape != job.layout.shape:
            raise ValueError(f"clean has shape {clean.shape}, and noisy {job.layout.shape}")
        targets = job.layout.to_rows(clean)
    descent = Descent(only, optimizer, steps, batch_size, seed)
    return tune_rows([(job, targets)], start, descent)


class Descent(NamedTuple):
    only: Sequence[str] | None = None
    optimizer: optax.GradientTransformation | None = None
    steps: int = 100
    batch_size: int = 64
    seed: int = 0


def tune_rows(
    jobs: Sequence[tuple[arguments.Job, Array | None]],
    start: Params,
    descent: Descent,
    total: Callable[[Any], Any] = lambda tree: tree,
) -> Tuned:
    """Each job has its own rate and length. `total` sums over the processes of a cluster."""
    _check(start, descent, supervised=all(targets is not None for _, targets in jobs))
    free = free_numbers(start, descent.only)
    rate = optax.cosine_decay_schedule(0.25, descent.steps, 0.05)
    default = optax.chain(optax.clip_by_global_norm(0.3), optax.adam(rate, b1=0.8, b2=0.95))
    optimizer = optax.with_extra_args_support(descent.optimizer or default)
    pools = [(job, _usable_rows(job, targets)) for job, targets in jobs]
    sizes = np.array([len(rows[1]) for _, rows in pools])
    if total(int(sizes.sum() == 0)):
        raise ValueError("a process has no signal with usable beats, so nothing to tune on")

    @partial(jax.jit, static_argnums=0)
    def update(plan: pipeline.Plan, free: Free, state: Any, batch: Any, slope: Any) -> Any:
        def value_fn(free: Free) -> Array:  # for optimisers with a line search
            return tiles.run(_losses, plan, (start, free), batch, plan.load).mean()

        value, grad = slope
        updates, state = optimizer.update(
            grad, state, free, value=value, grad=grad, value_fn=value_fn
        )
        return optax.apply_updates(free, updates), state

    rng, state, losses = np.random.default_rng(descent.seed), optimizer.init(free), []
    for _ in range(descent.steps):
        which = rng.choice(len(pools), p=sizes / sizes.sum())
        (job, rows), chosen = pools[which], rng.permutation(sizes[which])[: descent.batch_size]
        batch = jax.tree.map(lambda x, chosen=chosen: x[chosen], rows)
        load = job.plan.load.with_gradient()
        each = tiles.run(losses_and_gradients, job.plan, (start, free), batch, load)
        sums, count = total((jax.tree.map(lambda x: x.sum(), each), len(chosen)))
        slope = jax.tree.map(lambda x, count=count: np.asarray(x / count, x.dtype), sums)
        if not np.isfinite(jax.tree.leaves(slope)).all():
            raise ValueError("the loss is not finite; lower the optimiser's learning rate")
        free, state = update(job.plan, free, state, batch, slope)
        losses.append(float(slope[0]))
    return Tuned(jax.tree.map(float, _bounded(start, free)), np.array(losses))


def _check(start: Params, descent: Descent, supervised: bool) -> None:
    if not supervised and not METHODS[start.method].has_likelihood:
        able = ", ".join(name for name, method in METHODS.items() if method.has_likelihood)
        raise ValueError(f"{start.method} needs clean references; {able} can do without")
    if isinstance(descent.only, str) or (descent.only is not None and not len(descent.only)):
        raise TypeError("only must be a list of at least one name")
    start.replace(**dict.fromkeys(descent.only or (), 0))
    if descent.steps < 1 or descent.batch_size < 1:
        raise ValueError("steps and batch_size must be at least 1")


def _usable_rows(job: arguments.Job, targets: Array | None) -> Any:
    if is_traced(job.signals):
        raise TypeError("tune runs its own loop; under jit, take the gradient of apply")
    rows = to_numpy((functions.fit_job(job)._rows, job.signals, targets))
    usable = (rows[0].observed.status < Status.NO_BEATS).any(-1)
    return rows if usable.all() else jax.tree.map(lambda x: x[usable], rows)


def free_numbers(params: Params, only: Sequence[str] | None) -> Free:
    valid = ranges(params)
    names = only or [name for name in valid if not valid[name].held]
    return {name: valid[name].free(getattr(params, name)) for name in names}


def _bounded(start: Params, free: Free) -> Params:
    return start.replace(**{name: ranges(start)[name].bounded(x) for name, x in free.items()})


def _loss(plan: pipeline.Plan, shared: tuple[Params, Free], row: Any) -> Float[Array, ""]:
    model, noisy, clean = row
    wanted: Wanted = "surprise" if clean is None else "signal"
    (output,) = pipeline.apply_row((plan.method, plan.grid, wanted), _bounded(*shared), row[:2])
    valid = jnp.isfinite(noisy if clean is None else noisy + clean)

    def mean(x: Array) -> Array:
        return jnp.where(valid, x, 0).sum(-1, keepdims=True) / nonzero(valid.sum(-1, keepdims=True))

    if clean is None:
        by_lead = mean(output)
    else:
        error = jnp.where(valid, output - clean, 0) / nonzero(model.observed.scale[:, None])
        by_lead = 10 * jnp.log10(mean((error - mean(error)) ** 2) + 1e-9)
    return jnp.mean(by_lead[:, 0], where=model.observed.status < int(Status.NO_BEATS))


_losses = stage(_loss)


@stage
def losses_and_gradients(plan: pipeline.Plan, shared: tuple[Params, Free], row: Any) -> Any:
    """Row by row, so that the loops sum nothing across their vector lanes."""
    start, free = shared
    return jax.value_and_grad(lambda free: _loss(plan, (start, free), row))(free)
