"""The loop that trains a set of networks: seeded, resumable, and on two cores."""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from ecgjax.io.atomic import staged
from training.waves import Rng

Networks = dict[str, dict[str, Any]]
ROUND = 250  # steps between checkpoints


class Course(NamedTuple):
    start: Callable[[Rng, Networks], Networks]  # given what the course before it left
    draw: Callable[[Rng, int], Any]  # the batch of this number
    slope: Callable[[Networks, Any], tuple[Any, Networks]]  # the loss and the gradient
    validate: Callable[[Networks], str]
    steps: int
    rate: float
    uses: int = 1  # of each batch, since drawing one can cost as much as learning from it


def go_on(_: Rng, so_far: Networks) -> Networks:
    return so_far


def train(course: Course, before: Networks, checkpoint: Path, seed: int) -> Networks:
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
        optax.contrib.muon(schedule, weight_decay=0.03, consistent_rms=0.2),
    )

    @jax.jit
    def descend(networks: Networks, state: Any, slope: Networks) -> tuple[Networks, Any]:
        """A network that has no gradient stays as it is."""
        moving = {name: networks[name] for name in slope}
        updates, state = optimiser.update(
            slope, optimiser.init(moving) if state is None else state, moving
        )
        return networks | optax.apply_updates(moving, updates), state

    @lru_cache(ROUND // course.uses + 2 if course.uses > 1 else 0)
    def batch(number: int) -> Any:
        return course.draw(np.random.default_rng([seed, number]), number)

    def slope_at(networks: Networks, step: int) -> tuple[Any, Networks]:
        fresh = math.ceil(ROUND / course.uses)
        return jax.block_until_ready(
            course.slope(networks, batch(step // ROUND * fresh + step % ROUND % fresh))
        )

    networks = course.start(np.random.default_rng(seed), before)
    done, state, run = 0, None, (seed, course.steps)
    if checkpoint.exists():
        earlier, done, networks, state = pickle.loads(checkpoint.read_bytes())
        if earlier != run:
            raise SystemExit(f"{checkpoint} is of another seed or length; choose another --work")
    began = time.time()
    with ThreadPoolExecutor(2) as threads:
        for first in range(done, course.steps, ROUND):
            # Two batches are always under way, so each gradient is exactly one step old.
            last, losses, pending = min(first + ROUND, course.steps), [], deque[Future]()
            for step in range(first, last + 2):
                if step >= first + 2:
                    loss, slope = pending.popleft().result()
                    networks, state = descend(networks, state, slope)
                    losses.append(loss)
                if step < last:
                    pending.append(threads.submit(slope_at, networks, step))
            with staged(checkpoint) as partial:
                partial.write_bytes(pickle.dumps(jax.device_get((run, last, networks, state))))
            report = f"{checkpoint.stem} {last}/{course.steps} {time.time() - began:.0f} s"
            report += f", loss {np.mean(losses, 0, float).round(3)}"
            if last == course.steps or last % (8 * ROUND) == 0:
                report += f"\n  held out: {course.validate(networks)}"
            print(report, flush=True)
    return networks


def between(first: Networks, last: Networks, way: float) -> Networks:
    return jax.tree.map(lambda a, b: a + way * (b - a), first, last)


def save(networks: Networks, path: Path) -> None:
    flat: dict[str, Any] = {
        f"{network}/{key}": np.asarray(value, np.float16)
        for network, weights in networks.items()
        for key, value in weights.items()
    }
    with staged(path) as partial:
        np.savez_compressed(partial, **flat)
