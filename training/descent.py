"""The loop that trains a set of networks: seeded, resumable, and on two cores."""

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

Networks = dict[str, dict[str, Any]]
ROUND = 250  # steps between checkpoints


class Course(NamedTuple):
    start: Callable[[Rng], Networks]
    draw: Callable[[Rng, int], Any]  # the batch of this number
    gradient: Callable[[Networks, Any], tuple[Any, Networks]]  # see `gradient_of`
    validate: Callable[[Networks], str]
    steps: int
    rate: float
    decay: float = 0.03  # of the weights
    uses: int = 1  # of each batch, since drawing one can cost as much as learning from it
    # What else is done once for each batch, with the weights of the last checkpoint.
    ready: Callable[[Networks, Any], Any] = lambda _, batch: batch


class Progress(NamedTuple):
    """What a checkpoint holds."""

    recipe: dict[str, Any]  # all that decides the weights
    commit: str  # that the run began at
    steps: int
    seconds: float
    networks: Networks
    state: Any  # the optimiser's


def gradient_of(
    losses: Callable[[Networks, Any], Array],
) -> Callable[[Networks, Any], tuple[Array, Networks]]:
    """A course's `gradient`, from a batch's losses, whose sum is to fall."""

    @partial(jax.grad, has_aux=True)
    def gradient(networks: Networks, batch: Any) -> tuple[Array, Array]:
        each = losses(networks, batch)
        return each.sum(), each

    return jax.jit(lambda *given: gradient(*given)[::-1], compiler_options=compiler_options())


def train(course: Course, checkpoint: Path, recipe: dict[str, Any]) -> Progress:
    seed, recipe = recipe["seed"], recipe | {"steps": course.steps}
    warm, steady = min(60, course.steps // 3), int(0.35 * course.steps)
    schedule = optax.join_schedules(
        [
            optax.linear_schedule(course.rate / 20, course.rate, warm),
            optax.linear_schedule(course.rate, course.rate / 100, course.steps - steady),
        ],
        [steady],
    )
    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(2.0),
        optax.contrib.muon(schedule, weight_decay=course.decay, consistent_rms=0.2),
    )

    @partial(jax.jit, compiler_options=compiler_options())
    def descend(networks: Networks, state: Any, gradient: Networks) -> tuple[Networks, Any]:
        updates, state = optimiser.update(gradient, state, networks)
        return optax.apply_updates(networks, updates), state

    def numbers(first: int) -> list[int]:
        """Of the batch of each step, in the round that starts at this one."""
        fresh, steps = math.ceil(ROUND / course.uses), min(ROUND, course.steps - first)
        return [first // ROUND * fresh + step % fresh for step in range(steps)]

    @lru_cache(2 * math.ceil(ROUND / course.uses))
    def drawn(number: int) -> Future:
        return drawing.submit(course.draw, np.random.default_rng([seed, number]), number)

    @cache
    def batch(number: int) -> Any:
        return course.ready(done.networks, drawn(number).result())

    def gradient_at(networks: Networks, number: int) -> tuple[Any, Networks]:
        return jax.block_until_ready(course.gradient(networks, batch(number)))

    networks = course.start(np.random.default_rng(seed))
    done = Progress(recipe, manifest.commit(), 0, 0.0, networks, optimiser.init(networks))
    if checkpoint.exists():
        done = pickle.loads(checkpoint.read_bytes())
        if (earlier := getattr(done, "recipe", {})) != recipe:
            other = [name for name in recipe | earlier if recipe.get(name) != earlier.get(name)]
            raise SystemExit(
                f"{checkpoint} is of another recipe (it differs in: {', '.join(other)}); "
                "delete it, or choose another --work"
            )
    # Drawing is mostly Python, so a second thread for it would only fight for the interpreter.
    with _threads(2) as threads, _threads(1) as drawing:
        for first in range(done.steps, course.steps, ROUND):
            began, networks, state = time.time(), done.networks, done.state
            batch.cache_clear()
            for number in numbers(first) + numbers(first + ROUND):  # so no core waits for Python
                drawn(number)
            # Two batches are always under way, so each gradient is exactly one step old.
            last, losses, pending = min(first + ROUND, course.steps), [], deque[Future]()
            for step, number in enumerate([*numbers(first), None, None]):
                if step >= 2:
                    loss, gradient = pending.popleft().result()
                    networks, state = descend(networks, state, gradient)
                    losses.append(loss)
                if number is not None:
                    pending.append(threads.submit(gradient_at, networks, number))
            networks, state = jax.device_get((networks, state))
            seconds = done.seconds + time.time() - began
            done = done._replace(steps=last, seconds=seconds, networks=networks, state=state)
            with staged(checkpoint) as unfinished:
                unfinished.write_bytes(pickle.dumps(done))
            report = f"{checkpoint.stem} {last}/{course.steps} {seconds:.0f} s"
            report += f", loss {np.mean(losses, 0, float).round(3)}"
            if last == course.steps or last % (8 * ROUND) == 0:
                report += f"\n  held out: {course.validate(networks)}"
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
    flat: dict[str, Any] = {
        f"{network}/{key}": np.asarray(value, np.float16)
        for network, weights in networks.items()
        for key, value in weights.items()
    }
    with staged(path) as unfinished:
        np.savez_compressed(unfinished, **flat)
