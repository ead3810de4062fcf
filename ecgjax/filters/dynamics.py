"""The state-space model that the extended Kalman filters share.

    φ' = φ + ωδ        z' = z + g(φ') − g(φ) + η

It is linearised at the measured phase, which is known before the loop starts. The state is the
departure from that path, x = (φ − measured phase, z − g(measured phase)), so f(x) = A x and the
measurement is (0, sample − g(measured phase)). No exponential and no wrap is left in the loop.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.filters import params
from ecgjax.filters.algebra import Covariance, Matrix, Vector, diagonal
from ecgjax.filters.params import REFERENCE_RATE, tunable

UNOBSERVED = 1e9  # times the noise variance: the R of a missing sample


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """Factors on the noise levels that were read from the data."""

    q_omega: float = tunable(1e-4, 1e3, log=True)  # on the variance of ω
    q_shape: float = tunable(1e-4, 1e3, log=True)  # on the variances of a, b and θ
    q_signal: float = tunable(1e-8, 1.0, log=True)  # η's variance, by the signal's power
    q_noise: float = tunable(1e-8, 1.0, log=True)  # η's variance, by the noise's
    # On the noise's variance. That is measured, and a free factor would stand in for 1 − λ².
    r_scale: float = tunable(1e-2, 1e2, log=True, held=True)

    def per_sample(self, fs: float) -> Self:
        """The numbers for one step at `fs`, such that the filter's time constants stay the same."""
        steps = fs / REFERENCE_RATE
        return self.replace(
            q_omega=self.q_omega * steps,
            q_shape=self.q_shape * steps,
            q_signal=self.q_signal / steps,
            q_noise=self.q_noise / steps,
        )


class Levels(NamedTuple):
    """One signal's variances."""

    phase: Float[Array, ""]  # of the measured phase, (ωδ)²/12
    omega: Float[Array, ""]  # of ωδ
    signal: Float[Array, ""]  # of the mean beat
    noise: Float[Array, ""]
    drift: Float[Array, ""]  # of η, whatever the parameters; zero unless the beat model is


class Input(NamedTuple):
    residual: Float[Array, ""]  # the sample less g(measured phase); NaN if it is missing
    slope: Float[Array, ""]  # g′(measured phase)
    shape_variance: Float[Array, ""]  # the kernels' part of F Q Fᵀ, for the step to this sample
    phase: Float[Array, ""] | None  # the standard filter does not need it


class Gaussian(NamedTuple):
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
    """The state one sample ago, given this one: N(gain @ x + offset, covariance)."""

    gain: Matrix
    offset: Vector
    covariance: Covariance


class Output(NamedTuple):
    filtered: Gaussian
    lagged: Gaussian  # the state one sample ago, given the samples up to this one
    backward: Backward
    innovation: Float[Array, ""]  # of the amplitude
    innovation_variance: Float[Array, ""]


def prior(levels: Levels) -> Gaussian:
    zero = jnp.zeros_like(levels.noise)
    return Gaussian(Vector(zero, zero), Covariance(levels.phase, zero, levels.noise))


def transition(
    params: Params, levels: Levels, last_slope: Array, now: Input
) -> tuple[Matrix, Covariance]:
    """A, and Q̃ = F Q Fᵀ."""
    omega = params.q_omega * levels.omega
    eta = params.q_signal * levels.signal + params.q_noise * levels.noise + levels.drift
    amplitude = now.slope**2 * omega + params.q_shape * now.shape_variance + eta
    return Matrix(1, 0, now.slope - last_slope, 1), Covariance(omega, now.slope * omega, amplitude)


def measurement(
    params: Params, levels: Levels, now: Input, share: Array | float = 1.0
) -> tuple[Vector, Covariance]:
    """y, and R with this share of the noise's variance."""
    missing = jnp.isnan(now.residual)
    variance = params.r_scale * levels.noise * jnp.where(missing, UNOBSERVED, share)
    return Vector(0, jnp.where(missing, 0, now.residual)), diagonal(levels.phase, variance)


def backward(before: Gaussian, A: Matrix, after: Gaussian) -> Backward:
    """Rauch-Tung-Striebel's L = P Aᵀ P'⁻¹, for a state `after` that was predicted from `before`."""
    (x, P), (x_next, P_next) = before, after
    L = P @ A.T @ P_next.inverse()
    return Backward(L, x - L @ x_next, (P - L @ A @ P).symmetric())


def previous_state(kernel: Backward, state: Gaussian) -> Gaussian:
    """The state one sample earlier. Means do not depend on covariances, which may be None."""
    L, offset, spread = kernel
    if spread is None:
        return state._replace(mean=offset + L @ state.mean)
    return Gaussian(offset + L @ state.mean, (spread + L @ state.covariance @ L.T).symmetric())
