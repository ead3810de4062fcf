"""The adaptive beat-to-beat Kalman filter.

The state is a whole beat of T samples, which follows a random walk from one beat to the next. Every
covariance is a multiple of the identity: ψ² for the estimate, λ² for the walk and σ² for the
measurement. The innovation ρ is the measured beat minus the previous estimate.

References:
    M. Ashoorirad and R. Baghbani Khezerloo, Enhancement and denoising of ECG signals using
    adaptive Kalman filter, 2015.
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
    """The parameters of "beat-kf".

    Attributes:
        r_scale: The factor on the measured noise variance σ², from 0.1 to 10.
        memory: The weight of earlier beats in the running mean of the innovation's power, from 0 to
            0.95. The paper uses 0.
    """

    r_scale: float = tunable(0.1, 10.0, log=True)
    memory: float = tunable(0.0, 0.95)


class State(NamedTuple):
    """The state that is carried from beat to beat.

    Attributes:
        beat: The estimated beat X̂, of T samples.
        variance: The variance ψ² of each of its samples.
        power: The running mean of the innovation's power ρᵀρ/T.
    """

    beat: Float[Array, " width"]
    variance: Float[Array, ""]
    power: Float[Array, ""]


class Input(NamedTuple):
    """One measured beat.

    Attributes:
        beat: Its T samples, Y.
        weight: The weight of each sample. It is 1, and falls to 0 where the sample is missing or
            belongs to a neighbouring beat.
        noise: The variance σ² of this beat's noise.
    """

    beat: Float[Array, " width"]
    weight: Float[Array, " width"]
    noise: Float[Array, ""]


class Output(NamedTuple):
    """The result of one step.

    Attributes:
        beat: The denoised beat.
        variance: The variance of each of its samples.
        innovation: The measured beat minus the previous estimate, ρ.
        innovation_variance: The variance of ρ that was predicted before this beat.
    """

    beat: Float[Array, " width"]
    variance: Float[Array, ""]
    innovation: Float[Array, " width"]
    innovation_variance: Float[Array, ""]


def init(params: Params, beat: Float[Array, " width"], variance: Float[Array, ""]) -> State:
    """Return the state before the first beat.

    Args:
        params: The filter's parameters.
        beat: A first estimate of the beat, such as the mean of the first few.
        variance: The variance of each of its samples.

    Returns:
        The initial `State`.
    """
    return State(beat, variance, variance)


def step(params: Params, state: State, now: Input) -> tuple[State, Output]:
    """Update the estimate with one beat.

    Args:
        params: The filter's parameters.
        state: The state after the previous beat.
        now: This beat's `Input`.

    Returns:
        The new `State`, and this beat's `Output`.

    Examples:
        >>> import numpy as np, ecgjax
        >>> from ecgjax.filters import beat_kf
        >>> params = ecgjax.default_params("beat-kf")
        >>> state = beat_kf.init(params, beat=np.zeros(100), variance=1.0)
        >>> now = beat_kf.Input(beat=np.ones(100), weight=np.ones(100), noise=0.1)
        >>> bool(0 < beat_kf.step(params, state, now)[1].beat[0] < 1)
        True
    """
    sigma2 = params.r_scale * now.noise
    rho = now.beat - state.beat
    mean_square = now.weight @ rho**2 / jnp.maximum(now.weight.sum(), 1)
    power = params.memory * state.power + (1 - params.memory) * mean_square
    lambda2 = jnp.maximum(0, power - state.variance - sigma2)
    K = (state.variance + lambda2) / (sigma2 + state.variance + lambda2)
    beat, variance = state.beat + K * now.weight * rho, (1 - K) * (state.variance + lambda2)
    predicted = jnp.maximum(state.power, state.variance + sigma2)
    return State(beat, variance, power), Output(beat, variance, rho, predicted)
