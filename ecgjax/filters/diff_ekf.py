"""The measurement-differencing extended Kalman filter (Danandeh Hesar 2021).

The noise is coloured, ε' = Ψ ε + v with Ψ = diag(0, λ). The difference ξ = y' − Ψ y has white
noise, which is correlated with the process noise; the gain J takes that correlation out.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.filters import dynamics
from ecgjax.filters.algebra import Vector, diagonal
from ecgjax.filters.dynamics import Gaussian, Input, Levels, Output, System
from ecgjax.filters.params import REFERENCE_RATE, tunable

__all__ = ["Input", "Levels", "Params", "State", "init", "step"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(dynamics.Params):
    lambda_qrs: float = tunable(0.0, 0.99)  # the noise's correlation from one sample to the next
    lambda_pt: float = tunable(0.0, 0.99)

    def per_sample(self, fs: float) -> Self:
        def rescaled(correlation: float) -> Array:
            # A root has no finite gradient at zero.
            safe = jnp.where(correlation > 0, correlation, 1)
            return jnp.where(correlation > 0, safe ** (REFERENCE_RATE / fs), 0)

        lambdas = {"lambda_qrs": rescaled(self.lambda_qrs), "lambda_pt": rescaled(self.lambda_pt)}
        return super().per_sample(fs).replace(**lambdas)


class State(NamedTuple):
    estimate: Gaussian
    slope: Float[Array, ""]
    residual: Float[Array, ""]  # the last measurement; NaN if there was none
    levels: Levels


def init(params: Params, levels: Levels) -> State:
    zero = jnp.zeros_like(levels.noise)
    return State(dynamics.prior(levels), zero, zero + jnp.nan, levels)


def system(params: Params, state: State, now: Input) -> System:
    assert now.phase is not None, "λ depends on the phase"
    # With no measurement to take away, the noise has its full variance and nothing to cancel it.
    fresh = jnp.isnan(state.residual)
    by_wave = jnp.where(jnp.abs(now.phase) < jnp.pi / 6, params.lambda_qrs, params.lambda_pt)
    correlation = jnp.where(fresh, 0, by_wave)
    Psi = diagonal(0, correlation)
    A, Q = dynamics.transition(params, state.levels, state.slope, now)
    y, R = dynamics.measurement(params, state.levels, now, share=1 - correlation**2)
    xi = y - Psi @ Vector(0, jnp.where(fresh, 0, state.residual))
    return System(A, Q, A - Psi, R, xi)


def step(params: Params, state: State, now: Input) -> tuple[State, Output]:
    A, Q, H_star, R, xi = system(params, state, now)
    x, P = state.estimate

    R_star = (Q + R).symmetric()
    J = Q @ R_star.inverse()
    A_star = A - J @ H_star

    innovation = xi - H_star @ x
    S = (H_star @ P @ H_star.T + R_star).symmetric()
    K = P @ H_star.T @ S.inverse()
    x, P = lagged = Gaussian(x + K @ innovation, (P - K @ (H_star @ P)).symmetric())

    # Q̃ − J R* Jᵀ equals J R.
    filtered = Gaussian(A_star @ x + J @ xi, (A_star @ P @ A_star.T + J @ R).symmetric())

    backward = dynamics.backward(lagged, A_star, filtered)
    output = Output(filtered, lagged, backward, innovation.amplitude, S.d)
    return State(filtered, now.slope, now.residual, state.levels), output
