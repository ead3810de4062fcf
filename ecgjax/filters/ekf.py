"""The extended Kalman filter on the Gaussian-kernel model of the ECG.

References:
    R. Sameni et al., IEEE Transactions on Biomedical Engineering 54(12), 2007.

    H. Abdollahi and J. Mazloum, Electrocardiogram denoising in Holter monitor devices using
    extended Kalman filter in disaster medicine field, 2016.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.filters import dynamics
from ecgjax.filters.dynamics import Gaussian, Input, Levels, Output, Params, System

__all__ = ["Input", "Levels", "Params", "State", "init", "step"]


class State(NamedTuple):
    """The state that is carried from sample to sample.

    Attributes:
        estimate: The distribution of the state's departure from the template, at the last sample.
        slope: The template's slope at the last sample.
        levels: The signal's variances, which never change.
    """

    estimate: Gaussian
    slope: Float[Array, ""]
    levels: Levels


def init(params: Params, levels: Levels) -> State:
    """Return the state before the first sample. Its mean lies on the template.

    Args:
        params: The parameters for one sample, from `params.per_sample(fs)`.
        levels: The signal's variances.

    Returns:
        The initial `State`.
    """
    return State(dynamics.prior(levels), jnp.zeros_like(levels.noise), levels)


def system(params: Params, state: State, now: Input) -> System:
    """Return the linear system of this sample."""
    A, Q = dynamics.transition(params, state.levels, state.slope, now)
    y, R = dynamics.measurement(params, state.levels, now)
    return System(A, Q, A, R, y)


def step(params: Params, state: State, now: Input) -> tuple[State, Output]:
    """Predict the state, and update it with one sample.

    Args:
        params: The parameters for one sample, from `params.per_sample(fs)`.
        state: The state after the previous sample.
        now: This sample's `Input`.

    Returns:
        The new `State`, and this sample's `Output`.

    Examples:
        >>> from functools import partial
        >>> import jax, numpy as np, ecgjax
        >>> from ecgjax.filters import ekf
        >>> params = ecgjax.default_params("ekf").per_sample(128)
        >>> levels = ekf.Levels(phase=1e-4, omega=1e-5, signal=1.0, noise=0.1, drift=0.0)
        >>> zeros = np.zeros(100, np.float32)
        >>> inputs = ekf.Input(residual=zeros + 0.1, slope=zeros, shape_variance=zeros, phase=zeros)
        >>> _, output = jax.lax.scan(partial(ekf.step, params), ekf.init(params, levels), inputs)
        >>> output.filtered.mean.amplitude.shape  # add the template to get the denoised signal
        (100,)
    """
    A, Q, _, R, y = system(params, state, now)
    x, P = state.estimate

    x, P = A @ x, (A @ P @ A.T + Q).symmetric()
    S = (P + R).symmetric()
    K = P @ S.inverse()
    # With H = I, (I − K) P equals K R, which avoids the cancellation in I − K.
    filtered = Gaussian(x + K @ (y - x), (K @ R).symmetric())

    backward = dynamics.backward(state.estimate, A, Gaussian(x, P))
    lagged = dynamics.previous_state(backward, filtered)
    output = Output(filtered, lagged, backward, (y - x).amplitude, S.d)
    return State(filtered, now.slope, state.levels), output
