"""The loop that trains a set of networks: seeded, resumable, and on two cores.

A stage is the part of training that makes one file of weights. To draw a batch is to generate it at
random; the seed and the batch's number determine its contents. A recipe is a dictionary of all that
determines the weights: the seed, the steps, and hashes of the code and of earlier weights.
"""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array

from ecgjax.execution.hints import compiler_options
from ecgjax.io.atomic import staged
from training import manifest
from training.waves import Rng

Networks = dict[str, dict[str, Any]]  # weights, by network and then by layer
Earlier = dict[str, Networks]  # the weights of the stages that are already trained, by stage
CHECKPOINT_STEPS = 250  # the optimiser's steps between two saved checkpoints


class TrainingRun(NamedTuple):
    """Everything that the loop needs to train a set of networks from random weights."""

    start: Callable[[Rng], Networks]  # returns the initial weights
    draw: Callable[[Rng, int], Any]  # returns the batch with the given number
    # Returns the losses and their gradient.
    gradient: Callable[[Networks, Any], tuple[Any, Networks]]
    validate: Callable[[Networks], str]  # returns a line that reports on the held-out records
    steps: int
    learning_rate: float
    weight_decay: float = 0.03
    # The number of steps that use each batch. Drawing a batch can take as long as a step.
    uses: int = 1
    # Transforms each batch once before its steps, given the weights of the last checkpoint.
    prepare: Callable[[Networks, Any], Any] = lambda _, batch: batch


class Progress(NamedTuple):
    """What a checkpoint holds."""

    recipe: dict[str, Any]  # a run resumes only from a checkpoint with the same recipe
    commit: str  # the commit at which the run began
    steps: int
    seconds: float
    networks: Networks
    state: Any  # the optimiser's state


def gradient_of(
    losses: Callable[[Networks, Any], Array],
) -> Callable[[Networks, Any], tuple[Array, Networks]]:
    """Wrap `losses` in a jitted function that returns the losses and the gradient of their sum."""

    @partial(jax.grad, has_aux=True)
    def gradient(networks: Networks, batch: Any) -> tuple[Array, Array]:
        each = losses(networks, batch)
        return each.sum(), each

    return jax.jit(lambda *given: gradient(*given)[::-1], compiler_options=compiler_options())


def train(run: TrainingRun, checkpoint: Path, recipe: dict[str, Any]) -> Progress:
    """Train to `run.steps`, resuming from `checkpoint` if it exists, and return the last state.

    The optimiser is Muon. Its learning rate warms up, stays constant until 35% of the steps are
    done, and then falls linearly.
    """
    seed, recipe = recipe["seed"], recipe | {"steps": run.steps}
    warmup, decay_start, peak = min(60, run.steps // 3), int(0.35 * run.steps), run.learning_rate
    schedule = optax.join_schedules(
        [
            optax.linear_schedule(peak / 20, peak, warmup),
            optax.linear_schedule(peak, peak / 100, run.steps - decay_start),
        ],
        [decay_start],
    )
    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(2.0),
        optax.contrib.muon(schedule, weight_decay=run.weight_decay, consistent_rms=0.2),
    )

    @partial(jax.jit, compiler_options=compiler_options())
    def update(networks: Networks, state: Any, gradient: Networks) -> tuple[Networks, Any]:
        updates, state = optimiser.update(gradient, state, networks)
        return optax.apply_updates(networks, updates), state

    def numbers(first: int) -> list[int]:
        """Return each step's batch number, from step `first` to the next checkpoint."""
        fresh = math.ceil(CHECKPOINT_STEPS / run.uses)
        steps = min(CHECKPOINT_STEPS, run.steps - first)
        return [first // CHECKPOINT_STEPS * fresh + step % fresh for step in range(steps)]

    @lru_cache(2 * math.ceil(CHECKPOINT_STEPS / run.uses))
    def drawn(number: int) -> Future:
        return drawing.submit(run.draw, np.random.default_rng([seed, number]), number)

    @cache
    def batch(number: int) -> Any:
        return run.prepare(done.networks, drawn(number).result())

    def gradient_at(networks: Networks, number: int) -> tuple[Any, Networks]:
        return jax.block_until_ready(run.gradient(networks, batch(number)))

    networks = run.start(np.random.default_rng(seed))
    done = Progress(recipe, manifest.commit(), 0, 0.0, networks, optimiser.init(networks))
    if checkpoint.exists():
        done = pickle.loads(checkpoint.read_bytes())
        if (earlier := getattr(done, "recipe", {})) != recipe:
            other = [name for name in recipe | earlier if recipe.get(name) != earlier.get(name)]
            raise SystemExit(
                f"{checkpoint} is of another recipe (it differs in: {', '.join(other)}); "
                "delete it, or choose another --work"
            )
    # Two threads compute gradients, and one draws batches. Drawing is mostly Python, so a second
    # thread for it would only compete for the GIL.
    with _threads(2) as threads, _threads(1) as drawing:
        for first in range(done.steps, run.steps, CHECKPOINT_STEPS):
            began, networks, state = time.time(), done.networks, done.state
            batch.cache_clear()
            # Start drawing the batches up to the checkpoint after next, so that the threads that
            # compute gradients do not wait for them.
            for number in numbers(first) + numbers(first + CHECKPOINT_STEPS):
                drawn(number)
            # Two gradients are computed in parallel, so each is applied one step late.
            last, losses, pending = min(first + CHECKPOINT_STEPS, run.steps), [], deque[Future]()
            for step, number in enumerate([*numbers(first), None, None]):
                if step >= 2:
                    loss, gradient = pending.popleft().result()
                    networks, state = update(networks, state, gradient)
                    losses.append(loss)
                if number is not None:
                    pending.append(threads.submit(gradient_at, networks, number))
            networks, state = jax.device_get((networks, state))
            seconds = done.seconds + time.time() - began
            done = done._replace(steps=last, seconds=seconds, networks=networks, state=state)
            with staged(checkpoint) as unfinished:
                unfinished.write_bytes(pickle.dumps(done))
            report = f"{checkpoint.stem} {last}/{run.steps} {seconds:.0f} s"
            report += f", loss {np.mean(losses, 0, float).round(3)}"
            if last == run.steps or last % (8 * CHECKPOINT_STEPS) == 0:
                report += f"\n  held out: {run.validate(networks)}"
            print(report, flush=True)
    return done


@contextmanager
def _threads(count: int) -> Iterator[Executor]:
    threads = ThreadPoolExecutor(count)
    try:
        yield threads
    finally:
        threads.shutdown(cancel_futures=True)


def save(networks: Networks, path: Path) -> None:
    """Write the weights to an .npz file as float16, under the keys "network/layer"."""
    flat: dict[str, Any] = {
        f"{network}/{key}": np.asarray(value, np.float16)
        for network, weights in networks.items()
        for key, value in weights.items()
    }
    with staged(path) as unfinished:
        np.savez_compressed(unfinished, **flat)
