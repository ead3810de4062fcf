"""A scan in about 3√n sequential steps, for devices on which every step is a kernel launch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax

from ecgjax.execution import scan as platform

Step = Callable[[Any, Any], tuple[Any, Any]]


def summable_scan(
    step: Step,
    state: Any,
    inputs: Any,
    summarise: Callable[[], Any],
    join: Callable[[Any, Any], Any],
    leap: Callable[[Any, Any], Any],
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan(step, state, inputs)`, given a way to a summary of each input.

    `join` makes one summary of two, taken in the order of the scan, and `leap(state, summary)` is
    the state after all that a summary stands for.
    """
    if platform.on_cpu():
        return lax.scan(step, state, inputs, reverse=reverse)
    summaries = summarise()
    length = len(jax.tree.leaves(inputs)[0])
    count = max(n for n in range(1, math.isqrt(length) + 1) if length % n == 0)
    scan = partial(lax.scan, reverse=reverse)
    first, rest = (-1, slice(None, -1)) if reverse else (0, slice(1, None))

    def total(block: Any) -> Any:
        start, others = (jax.tree.map(lambda x, at=at: x[at], block) for at in (first, rest))
        return scan(lambda so_far, summary: (join(so_far, summary), None), start, others)[0]

    inputs, summaries = jax.tree.map(lambda x: x.reshape(count, -1), (inputs, summaries))
    last, starts = scan(lambda now, over: (leap(now, over), now), state, jax.vmap(total)(summaries))
    outputs = jax.vmap(partial(scan, step))(starts, inputs)[1]
    return last, jax.tree.map(lambda x: x.reshape(length), outputs)
