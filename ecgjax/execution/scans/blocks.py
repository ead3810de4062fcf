"""A parallel scan with few sequential steps, for accelerators where each step launches kernels."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ecgjax.execution.scans import forms

BLOCK = 24  # samples in a block

Step = Callable[[Any, Any], tuple[Any, Any]]


def blockwise_scan(
    step: Step,
    state: Any,
    inputs: Any,
    summarise: Callable[[Any, Any], tuple[Any, Any]],
    join: Callable[[Any, Any], Any],
    propagate: Callable[[Any, Any], Any],
    reverse: bool = False,
) -> tuple[Any, Any]:
    """Compute `lax.scan(step, state, inputs)`, in parallel blocks if that is the current form.

    This needs a step whose effect over consecutive samples can be combined into one summary. Each
    block is summarised, an associative scan over the summaries gives the state at the start of each
    block, and `step` then runs in all the blocks at once.

    Args:
        step: The scan's step, from a state and one input to the next state and one output.
        state: The initial state, a pytree of scalars.
        inputs: A pytree of vectors, with one element for each sample.
        summarise: A function like `step`, whose output is the summary of its one input. The state
            that it returns may depend only on that input.
        join: A function that combines two consecutive summaries, given in the order of the scan.
        propagate: A function of a state and a summary, which returns the state after all the
            samples that the summary covers.
        reverse: Whether the scan runs backwards.

    Returns:
        The last state and the outputs, as `lax.scan` returns them.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if forms.current() is not forms.Form.BLOCKS or length <= 2 * BLOCK:
        return lax.scan(step, state, inputs, reverse=reverse)
    count, order = math.ceil(length / BLOCK), slice(None, None, -1 if reverse else 1)

    def in_blocks(x: Any) -> Any:
        return jnp.pad(x[order], (0, count * BLOCK - length), "edge").reshape(count, BLOCK).T

    inputs = jax.tree.map(in_blocks, inputs)
    # Summarise all the blocks in parallel, and then combine the summaries cumulatively.
    ends = jax.vmap(lambda now: summarise(state, now)[0])(_at(inputs, -1))
    before, first = jax.vmap(summarise)(_block_starts(state, ends), _at(inputs, 0))

    @jax.checkpoint
    @jax.vmap
    def add(carry: tuple[Any, Any], now: Any) -> tuple[tuple[Any, Any], None]:
        before, summary = summarise(carry[0], now)
        return (before, join(carry[1], summary)), None

    totals = lax.scan(add, (before, first), _at(inputs, slice(1, None)))[0][1]
    prefixes = _prefix_summaries(join, totals, count)
    starts = _block_starts(state, jax.vmap(propagate, (None, 0))(state, prefixes))

    # From those starting states, the ordinary step runs in all the blocks at once.
    @jax.vmap
    def masked_step(state: Any, now: tuple[Any, Any]) -> tuple[Any, Any]:
        following, output = step(state, now[0])
        return _where(now[1], following, state), output

    is_sample = (np.arange(count * BLOCK) < length).reshape(count, BLOCK).T
    last, outputs = lax.scan(masked_step, starts, (inputs, is_sample))
    return _at(last, -1), jax.tree.map(lambda x: x.T.ravel()[:length][order], outputs)


def _prefix_summaries(join: Callable[[Any, Any], Any], parts: Any, count: int) -> Any:
    """Return the cumulative `join` of the parts, as an associative scan by recursive doubling.

    Unlike `lax.associative_scan` it is a loop, so `join` is compiled only once.
    """

    @jax.checkpoint
    def double(parts: Any, offset: Any) -> tuple[Any, None]:
        earlier = jax.tree.map(lambda x: jnp.roll(x, offset), parts)
        return _where(np.arange(count) >= offset, jax.vmap(join)(earlier, parts), parts), None

    return lax.scan(double, parts, 2 ** np.arange((count - 1).bit_length()))[0]


def _at(tree: Any, index: int | slice) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def _block_starts(first: Any, ends: Any) -> Any:
    """Return each block's starting state: `first`, and then the end state of the block before."""
    return jax.tree.map(lambda first, x: jnp.append(first, x[:-1]), first, ends)


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)
