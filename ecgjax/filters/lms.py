"""The impulse-correlated LMS filter with a fixed step (Ayatollahi and Sabzpoushan 2003).

    y = Wᵀ X      e = d − y      W ← W + 2 μ e X

X is one unit impulse per beat moving down a delay line, so one weight is active at a time, and
the next impulse restarts the line: the filter is as long as the RR interval. So a run of samples
that is shorter than a beat meets no weight twice, and `step` takes such a run as well as one.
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
    sample: Float[Array, "*run"]  # d; NaN if it is missing
    tap: Int[Array, "*run"]  # samples since the last impulse; past the last tap, X is zero


def init(params: Params, weights: Float[Array, " taps"], noise: Float[Array, ""]) -> State:
    return State(weights)


def predict(weights: Float[Array, " taps"], now: Input) -> tuple[Array, Array]:
    """y and e."""
    y = weights.at[now.tap].get(mode="fill", fill_value=0)
    return y, jnp.where(jnp.isnan(now.sample), 0, now.sample - y)


def adapt(weights: Float[Array, " taps"], mu: Array | float, e: Array, now: Input) -> Array:
    return weights.at[now.tap].add(2 * mu * e, mode="drop")


def step(params: Params, state: State, now: Input) -> tuple[State, Float[Array, "*run"]]:
    weights = jnp.asarray(state.weights)
    y, e = predict(weights, now)
    return State(adapt(weights, params.mu, e, now)), y
