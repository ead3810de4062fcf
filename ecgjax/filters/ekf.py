"""The extended Kalman filter on the Gaussian-kernel model (Sameni et al. 2007)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.filters import dynamics
from ecgjax.filters.dynamics import Gaussian, Input, Levels, Output, Params, System

__all__ = ["Input", "Levels", "Params", "State", "init", "step"]


class State(NamedTuple):
    estimate: Gaussian
    slope: Float[Array, ""]
    levels: Levels


def init(params: Params, levels: Levels) -> State:
    return State(dynamics.prior(levels), jnp.zeros_like(levels.noise), levels)


def system(params: Params, state: State, now: Input) -> System:
    A, Q = dynamics.transition(params, state.levels, state.slope, now)
    y, R = dynamics.measurement(params, state.levels, now)
    return System(A, Q, A, R, y)


def step(params: Params, state: State, now: Input) -> tuple[State, Output]:
    A, Q, _, R, y = system(params, state, now)
    x, P = state.estimate

    x, P = A @ x, (A @ P @ A.T + Q).symmetric()
    S = (P + R).symmetric()
    K = P @ S.inverse()
    # With H = I, (I − K) P equals K R, which has no difference to lose digits in.
    filtered = Gaussian(x + K @ (y - x), (K @ R).symmetric())

    backward = dynamics.backward(state.estimate, A, Gaussian(x, P))
    lagged = dynamics.previous_state(backward, filtered)
    output = Output(filtered, lagged, backward, (y - x).amplitude, S.d)
    return State(filtered, now.slope, state.levels), output
