"""A scan in few sequential steps, for accelerators on which every step launches kernels."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ecgjax.execution.scans import forms

BLOCK = 24  # samples

Step = Callable[[Any, Any], tuple[Any, Any]]


def summable_scan(
    step: Step,
    state: Any,
    inputs: Any,
    summarise: Callable[[Any, Any], tuple[Any, Any]],
    join: Callable[[Any, Any], Any],
    propagate: Callable[[Any, Any], Any],
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan(step, state, inputs)`, given a way to sum up a stretch of the inputs.

    `summarise` is like `step`, but puts out a summary of its input, and its state may depend on
    nothing but that input. `join` makes one summary of two, taken in the order of the scan, and
    `leap(state, summary)` is the state after all that a summary stands for.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if forms.current() is not forms.Form.BLOCKS or length <= 2 * BLOCK:
        return lax.scan(step, state, inputs, reverse=reverse)
    count, order = math.ceil(length / BLOCK), slice(None, None, -1 if reverse else 1)

    def in_blocks(x: Any) -> Any:
        return jnp.pad(x[order], (0, count * BLOCK - length), "edge").reshape(count, BLOCK).T

    inputs = jax.tree.map(in_blocks, inputs)
    # Every block is summed up, all side by side, and then all the blocks so far.
    ends = jax.vmap(lambda now: summarise(state, now)[0])(_at(inputs, -1))
    before, first = jax.vmap(summarise)(_after(state, ends), _at(inputs, 0))

    @jax.checkpoint
    @jax.vmap
    def add(carry: tuple[Any, Any], now: Any) -> tuple[tuple[Any, Any], None]:
        before, summary = summarise(carry[0], now)
        return (before, join(carry[1], summary)), None

    totals = lax.scan(add, (before, first), _at(inputs, slice(1, None)))[0][1]
    starts = _after(state, jax.vmap(propagate, (None, 0))(state, _running(join, totals, count)))

    # From those starts the ordinary step runs in all the blocks at once.
    @jax.vmap
    def go_on(state: Any, now: tuple[Any, Any]) -> tuple[Any, Any]:
        following, output = step(state, now[0])
        return _where(now[1], following, state), output

    is_sample = (np.arange(count * BLOCK) < length).reshape(count, BLOCK).T
    last, outputs = lax.scan(go_on, starts, (inputs, is_sample))
    return _at(last, -1), jax.tree.map(lambda x: x.T.ravel()[:length][order], outputs)


def _running(join: Callable[[Any, Any], Any], parts: Any, count: int) -> Any:
    """An associative scan by doubling. Unlike JAX's, it is a loop, and compiles one `join`."""

    @jax.checkpoint
    def double(parts: Any, reach: Any) -> tuple[Any, None]:
        earlier = jax.tree.map(lambda x: jnp.roll(x, reach), parts)
        return _where(np.arange(count) >= reach, jax.vmap(join)(earlier, parts), parts), None

    return lax.scan(double, parts, 2 ** np.arange((count - 1).bit_length()))[0]


def _at(tree: Any, index: int | slice) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _after(first: Any, ends: Any) -> Any:
    """What each block starts from."""
    return jax.tree.map(lambda first, x: jnp.append(first, x[:-1]), first, ends)


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)
