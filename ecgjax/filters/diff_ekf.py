"""The measurement-differencing extended Kalman filter.

The noise of the measurement y is coloured: ε' = Ψ ε + v, where a prime means the next sample, v is
white and Ψ = diag(0, λ). The difference ξ = y' − Ψ y has white noise, which is correlated with the
process noise. The gain J removes that correlation.

References:
    H. Danandeh Hesar, An improved model-based Bayesian framework for ECG processing in
    non-stationary environments (title translated), Iranian Journal of Biomedical Engineering, 2021.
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
    """The parameters of "diff-ekf" and "diff-eks": those of `ekf.Params`, and two more.

    Attributes:
        lambda_qrs: The noise's correlation between consecutive samples at 128 Hz, where the phase
            is within π/6 of the R peak. From 0 to 0.99.
        lambda_pt: The same correlation elsewhere in the beat.
    """

    lambda_qrs: float = tunable(0.0, 0.99)
    lambda_pt: float = tunable(0.0, 0.99)

    def per_sample(self, fs: float) -> Self:
        """Convert the parameters from 128 Hz to one step at another sampling rate.

        Args:
            fs: The sampling rate in Hz.

        Returns:
            Parameters for `init` and `step`, with the same time constants in seconds.
        """

        def rescaled(correlation: Array | float) -> Array:
            # A fractional power has no finite gradient at zero.
            safe = jnp.where(correlation > 0, correlation, 1)
            return jnp.where(correlation > 0, safe ** (REFERENCE_RATE / fs), 0)

        lambdas = {"lambda_qrs": rescaled(self.lambda_qrs), "lambda_pt": rescaled(self.lambda_pt)}
        return super().per_sample(fs).replace(**lambdas)


class State(NamedTuple):
    """The state that is carried from sample to sample.

    Attributes:
        estimate: The distribution of the state's departure from the template, at the last sample.
        slope: The template's slope at the last sample.
        residual: The last sample minus the template, or NaN if that sample was missing.
        levels: The signal's variances, which never change.
    """

    estimate: Gaussian
    slope: Float[Array, ""]
    residual: Float[Array, ""]
    levels: Levels


def init(params: Params, levels: Levels) -> State:
    """Return the state before the first sample. Its mean lies on the template.

    Args:
        params: The parameters for one sample, from `params.per_sample(fs)`.
        levels: The signal's variances.

    Returns:
        The initial `State`.
    """
    zero = jnp.zeros_like(levels.noise)
    return State(dynamics.prior(levels), zero, zero + jnp.nan, levels)


def system(params: Params, state: State, now: Input) -> System:
    """Return the linear system of this sample, whose measurement is the difference ξ."""
    assert now.phase is not None, "λ depends on the phase"
    # After a gap there is no previous sample to subtract, so the noise has its full variance.
    after_gap = jnp.isnan(state.residual)
    by_wave = jnp.where(jnp.abs(now.phase) < jnp.pi / 6, params.lambda_qrs, params.lambda_pt)
    correlation = jnp.where(after_gap, 0, by_wave)
    Psi = diagonal(0, correlation)
    A, Q = dynamics.transition(params, state.levels, state.slope, now)
    y, R = dynamics.measurement(params, state.levels, now, share=1 - correlation**2)
    xi = y - Psi @ Vector(0, jnp.where(after_gap, 0, state.residual))
    return System(A, Q, A - Psi, R, xi)


def step(params: Params, state: State, now: Input) -> tuple[State, Output]:
    """Update the state with the difference ξ: this sample minus λ times the last one.

    Args:
        params: The parameters for one sample, from `params.per_sample(fs)`.
        state: The state after the previous sample.
        now: This sample's `Input`.

    Returns:
        The new `State`, and this sample's `Output`.

    Examples:
        >>> from functools import partial
        >>> import jax, numpy as np, ecgjax
        >>> from ecgjax.filters import diff_ekf
        >>> params = ecgjax.default_params("diff-ekf").per_sample(128)
        >>> levels = diff_ekf.Levels(phase=1e-4, omega=1e-5, signal=1.0, noise=0.1, drift=0.0)
        >>> zeros = np.zeros(100, np.float32)
        >>> inputs = diff_ekf.Input(zeros + 0.1, slope=zeros, shape_variance=zeros, phase=zeros)
        >>> state = diff_ekf.init(params, levels)
        >>> _, output = jax.lax.scan(partial(diff_ekf.step, params), state, inputs)
        >>> output.filtered.mean.amplitude.shape  # add the template to get the denoised signal
        (100,)
    """
    A, Q, H_star, R, xi = system(params, state, now)
    x, P = state.estimate

    R_star = (Q + R).symmetric()
    J = Q @ R_star.inverse()
    A_star = A - J @ H_star

    innovation = xi - H_star @ x
    S = (H_star @ P @ H_star.T + R_star).symmetric()
    K = P @ H_star.T @ S.inverse()
    x, P = lagged = Gaussian(x + K @ innovation, (P - K @ (H_star @ P)).symmetric())

    # The decorrelated process noise, Q − J R* Jᵀ, equals J R.
    filtered = Gaussian(A_star @ x + J @ xi, (A_star @ P @ A_star.T + J @ R).symmetric())

    backward = dynamics.backward(lagged, A_star, filtered)
    output = Output(filtered, lagged, backward, innovation.amplitude, S.d)
    return State(filtered, now.slope, now.residual, state.levels), output
