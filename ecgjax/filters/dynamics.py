"""The state-space model that the extended Kalman filters share.

The phase φ advances by ωδ in each sample, where ω is the angular heart rate and δ the sampling
period. The amplitude z follows the template g, a sum of Gaussian kernels, with process noise η::

    φ' = φ + ωδ
    z' = z + g(φ') − g(φ) + η

The model is linearised at the measured phase, which comes from the R peaks and is known before the
loop starts. The state is the departure x = (φ − measured phase, z − g(measured phase)). So the
transition is x' = A x, the measurement is (0, sample − g(measured phase)), and the loop needs no
exponential and no wrapping of the phase.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.filters import params
from ecgjax.filters.algebra import Covariance, Matrix, Vector, diagonal
from ecgjax.filters.params import REFERENCE_RATE, tunable

UNOBSERVED = 1e9  # a missing sample's measurement variance, relative to the noise's


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """The parameters of "ekf" and "eks": factors on variances that are estimated from the data.

    Attributes:
        q_omega: The factor on the variance of the phase step ωδ, from 1e-4 to 1e3. Far above 1, the
            phase leaves the range in which the linearisation holds.
        q_shape: The factor on the variances of the kernels' parameters, from 1e-4 to 1e3.
        q_signal: The part of η's variance that is proportional to the mean beat's power, from
            1e-8 to 1.
        q_noise: The part of η's variance that is proportional to the noise's, from 1e-8 to 1.
        r_scale: The factor on the measured noise variance, from 0.01 to 100.
    """

    q_omega: float = tunable(1e-4, 1e3, log=True)
    q_shape: float = tunable(1e-4, 1e3, log=True)
    q_signal: float = tunable(1e-8, 1.0, log=True)
    q_noise: float = tunable(1e-8, 1.0, log=True)
    # Not tuned by default, since the variance is measured. `diff_ekf` also multiplies the variance
    # by 1 − λ², where λ is the noise's correlation between samples, so tuning both is redundant.
    r_scale: float = tunable(1e-2, 1e2, log=True, held=True)

    def per_sample(self, fs: float) -> Self:
        """Convert the parameters from 128 Hz to one step at another sampling rate.

        Args:
            fs: The sampling rate in Hz.

        Returns:
            Parameters for `init` and `step`, with the same time constants in seconds.
        """
        steps = fs / REFERENCE_RATE
        return self.replace(
            q_omega=self.q_omega * steps,
            q_shape=self.q_shape * steps,
            q_signal=self.q_signal / steps,
            q_noise=self.q_noise / steps,
        )


class Levels(NamedTuple):
    """The variances of one signal, from which the process and measurement noises are computed.

    Attributes:
        phase: The variance of the measured phase, (ωδ)²/12, in rad².
        omega: The variance of the phase step ωδ, in rad².
        signal: The power of the mean beat, in the signal's unit squared.
        noise: The variance of the measurement noise, in the signal's unit squared.
        drift: A fixed part of η's variance. It is zero unless the signal has no beat model.
    """

    phase: Float[Array, ""]
    omega: Float[Array, ""]
    signal: Float[Array, ""]
    noise: Float[Array, ""]
    drift: Float[Array, ""]


class Input(NamedTuple):
    """One sample, with the template's values at its measured phase.

    Attributes:
        residual: The sample minus the template g, or NaN if the sample is missing.
        slope: The derivative of g with respect to the phase.
        shape_variance: The variance that uncertainty in the kernels' parameters adds to the
            amplitude, in the step to this sample.
        phase: The measured phase in radians. Only `diff_ekf` needs it.
    """

    residual: Float[Array, ""]
    slope: Float[Array, ""]
    shape_variance: Float[Array, ""]
    phase: Float[Array, ""] | None


class Gaussian(NamedTuple):
    """A normal distribution of the state, which is a departure from the template.

    Attributes:
        mean: A `Vector` of the phase and the amplitude.
        covariance: Their `Covariance`.
    """

    mean: Vector
    covariance: Covariance


class System(NamedTuple):
    """One step: x' = A x + w and y = H x + w + v, where w ~ N(0, Q) and v ~ N(0, R)."""

    A: Matrix
    Q: Covariance
    H: Matrix
    R: Covariance
    y: Vector


class Backward(NamedTuple):
    """The distribution of the previous state given this one, x: N(gain @ x + offset, covariance).

    Attributes:
        gain: The smoother's gain.
        offset: The mean of the previous state if x is zero.
        covariance: The covariance of the previous state, given x.
    """

    gain: Matrix
    offset: Vector
    covariance: Covariance


class Output(NamedTuple):
    """The result of one step of an extended Kalman filter.

    Attributes:
        filtered: The state at this sample, given the samples up to this one.
        lagged: The state at the previous sample, given the samples up to this one.
        backward: The input of `smoother.step` for this sample.
        innovation: The measured amplitude minus its prediction.
        innovation_variance: The predicted variance of `innovation`.
    """

    filtered: Gaussian
    lagged: Gaussian
    backward: Backward
    innovation: Float[Array, ""]
    innovation_variance: Float[Array, ""]


def prior(levels: Levels) -> Gaussian:
    zero = jnp.zeros_like(levels.noise)
    return Gaussian(Vector(zero, zero), Covariance(levels.phase, zero, levels.noise))


def transition(
    params: Params, levels: Levels, last_slope: Array, now: Input
) -> tuple[Matrix, Covariance]:
    """Return the transition matrix A, and the covariance of the process noise in the state."""
    omega = params.q_omega * levels.omega
    eta = params.q_signal * levels.signal + params.q_noise * levels.noise + levels.drift
    amplitude = now.slope**2 * omega + params.q_shape * now.shape_variance + eta
    return Matrix(1, 0, now.slope - last_slope, 1), Covariance(omega, now.slope * omega, amplitude)


def measurement(
    params: Params, levels: Levels, now: Input, share: Array | float = 1.0
) -> tuple[Vector, Covariance]:
    """Return the measurement y and its covariance R. `share` scales the amplitude's variance."""
    missing = jnp.isnan(now.residual)
    variance = params.r_scale * levels.noise * jnp.where(missing, UNOBSERVED, share)
    return Vector(0, jnp.where(missing, 0, now.residual)), diagonal(levels.phase, variance)


def backward(before: Gaussian, A: Matrix, after: Gaussian) -> Backward:
    """Return the smoother's step from `after` to `before`, with the gain L = P Aᵀ P'⁻¹.

    `after`, with covariance P', is the prediction by A from `before`, with covariance P.
    """
    (x, P), (x_next, P_next) = before, after
    L = P @ A.T @ P_next.inverse()
    return Backward(L, x - L @ x_next, (P - L @ A @ P).symmetric())


def previous_state(kernel: Backward, state: Gaussian) -> Gaussian:
    """Return the smoothed state one sample earlier; only its mean if the covariances are None."""
    L, offset, covariance = kernel
    if covariance is None:
        return state._replace(mean=offset + L @ state.mean)
    return Gaussian(offset + L @ state.mean, (covariance + L @ state.covariance @ L.T).symmetric())
