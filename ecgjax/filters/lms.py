"""The impulse-correlated LMS filter with a fixed step (Ayatollahi and Sabzpoushan 2003).

    y = Wᵀ X      e = d − y      W ← W + 2 μ e X

X is one unit impulse per beat moving down a delay line, so one weight is active at a time, and
the next impulse restarts the line: the filter is as long as the RR interval.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecgjax.filters import params
from ecgjax.filters.params import tunable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    mu: float = tunable(1e-3, 0.5, log=True)

    def per_sample(self, fs: float) -> Self:
        return self  # each weight steps once a beat, at any rate


class State(NamedTuple):
    weights: Float[Array, " taps"]


class Input(NamedTuple):
    sample: Float[Array, ""]  # d; NaN if it is missing
    tap: Int[Array, ""]  # samples since the last impulse; past the last tap, X is zero


def init(params: Params, weights: Float[Array, " taps"], noise: Float[Array, ""]) -> State:
    return State(weights)


def adapt(weights: Array, mu: Array | float, now: Input) -> tuple[Array, Array, Array]:
    """The new W, y and e."""
    active, tap = now.tap < weights.size, jnp.minimum(now.tap, weights.size - 1)
    y = jnp.where(active, weights.at[tap].get(mode="promise_in_bounds"), 0)
    e = jnp.where(jnp.isnan(now.sample), 0, now.sample - y)
    return weights.at[tap].add(2 * mu * e * active, mode="promise_in_bounds"), y, e


def step(params: Params, state: State, now: Input) -> tuple[State, Float[Array, ""]]:
    weights, y, _ = adapt(state.weights, params.mu, now)
    return State(weights), y
