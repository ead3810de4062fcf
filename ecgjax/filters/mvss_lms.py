"""The LMS filter with a variable step: μ ← clip(α μ + β e², μmin, μmax), from μmax.

e² is taken relative to the noise's variance, so β has no unit.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ecgjax.filters import params
from ecgjax.filters.lms import Input, adapt, predict
from ecgjax.filters.params import REFERENCE_RATE, tunable

__all__ = ["Input", "Params", "State", "init", "step"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    mu_min: float = tunable(1e-3, 0.5, log=True)
    mu_max: float = tunable(1e-3, 0.5, log=True)  # wins if it is below mu_min
    alpha: float = tunable(0.0, 0.9999)
    beta: float = tunable(1e-7, 1.0, log=True)

    def per_sample(self, fs: float) -> Self:
        """The numbers that give μ the same memory and the same level at `fs`."""
        alpha = jnp.maximum(self.alpha, 1e-6) ** (REFERENCE_RATE / fs)
        return self.replace(alpha=alpha, beta=self.beta * (1 - alpha) / (1 - self.alpha))


class State(NamedTuple):
    weights: Float[Array, " taps"]
    mu: Float[Array, ""]
    noise: Float[Array, ""]


class Rule(NamedTuple):
    """μ ↦ clip(α μ + rise, lowest, highest). Two such rules in a row are one such rule."""

    alpha: Array
    rise: Array
    lowest: Array
    highest: Array

    def __call__(self, mu: Array) -> Array:
        return jnp.clip(self.alpha * mu + self.rise, self.lowest, self.highest)

    def then(self, later: "Rule") -> "Rule":
        rise = later.alpha * self.rise + later.rise
        return Rule(later.alpha * self.alpha, rise, later(self.lowest), later(self.highest))


def init(params: Params, weights: Float[Array, " taps"], noise: Float[Array, ""]) -> State:
    return State(weights, params.mu_max * jnp.ones_like(noise), noise)


def step(params: Params, state: State, now: Input) -> tuple[State, Float[Array, "*run"]]:
    weights = jnp.asarray(state.weights)
    y, e = predict(weights, now)
    rise, ones = jnp.ravel(params.beta * e**2 / state.noise), jnp.ones(e.size, e.dtype)
    lowest = jnp.minimum(params.mu_min, params.mu_max)
    rules = Rule(params.alpha * ones, rise, lowest * ones, params.mu_max * ones)
    mu = jnp.append(state.mu, lax.associative_scan(Rule.then, rules)(state.mu))
    return State(adapt(weights, mu[:-1].reshape(e.shape), e, now), mu[-1], state.noise), y
