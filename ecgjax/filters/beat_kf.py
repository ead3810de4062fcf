"""The adaptive beat-to-beat Kalman filter (Ashoorirad and Baghbani Khezerloo 2015).

The state is a whole beat, which walks at random from one beat to the next. Every covariance is a
multiple of the identity: ψ² for the estimate, λ² for the walk and σ² for the measurement.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.filters import params
from ecgjax.filters.params import tunable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    r_scale: float = tunable(0.1, 10.0, log=True)  # on σ²
    memory: float = tunable(0.0, 0.95)  # the past's share in ρᵀρ/T; the paper has none


class State(NamedTuple):
    beat: Float[Array, " width"]  # X̂
    variance: Float[Array, ""]  # ψ²
    power: Float[Array, ""]  # ρᵀρ/T of the beats so far


class Input(NamedTuple):
    beat: Float[Array, " width"]  # Y
    weight: Float[Array, " width"]  # from 0, for a sample that is missing or a neighbour's, to 1
    noise: Float[Array, ""]  # σ²


class Output(NamedTuple):
    beat: Float[Array, " width"]
    variance: Float[Array, ""]
    innovation: Float[Array, " width"]
    innovation_variance: Float[Array, ""]  # as foreseen before this beat


def init(params: Params, beat: Float[Array, " width"], variance: Float[Array, ""]) -> State:
    return State(beat, variance, variance)


def step(params: Params, state: State, now: Input) -> tuple[State, Output]:
    sigma2 = params.r_scale * now.noise
    rho = now.beat - state.beat
    mean_square = now.weight @ rho**2 / jnp.maximum(now.weight.sum(), 1)
    power = params.memory * state.power + (1 - params.memory) * mean_square
    lambda2 = jnp.maximum(0, power - state.variance - sigma2)
    K = (state.variance + lambda2) / (sigma2 + state.variance + lambda2)
    beat, variance = state.beat + K * now.weight * rho, (1 - K) * (state.variance + lambda2)
    foreseen = jnp.maximum(state.power, state.variance + sigma2)
    return State(beat, variance, power), Output(beat, variance, rho, foreseen)
