"""Many samples of a linearised filter as one step (Särkkä and García-Fernández 2021).

With these a filter can leap from the start of one block of samples to the next, so that all the
blocks can then be filtered side by side. Nothing is approximated.
"""

from typing import NamedTuple

from ecgjax.filters.algebra import Covariance, Matrix, Vector, diagonal
from ecgjax.filters.dynamics import Backward, Gaussian, System, look_back


class Stretch(NamedTuple):
    """Given its samples and the state x before it, the state after it is N(A x + b, C).

    The samples have the likelihood exp(ηᵀx − xᵀ J x / 2).
    """

    A: Matrix
    b: Vector
    C: Covariance
    eta: Vector
    J: Covariance


def of_sample(system: System) -> Stretch:
    A, Q, H, R, y = system
    precision = (Q + R).symmetric().inverse()
    K, weighted = Q @ precision, H.T @ precision
    return Stretch(A - K @ H, K @ y, (K @ R).symmetric(), weighted @ y, (weighted @ H).symmetric())


def leap(state: Gaussian, over: Stretch) -> Gaussian:
    (x, P), (A, b, C, eta, J) = state, over
    gain = A @ (diagonal(1, 1) + P @ J).inverse()
    return Gaussian(gain @ (x + P @ eta) + b, (gain @ P @ A.T + C).symmetric())


def join(first: Stretch, second: Stretch) -> Stretch:
    through = (diagonal(1, 1) + first.C @ second.J).inverse() @ first.A
    eta = through.T @ (second.eta - second.J @ first.b) + first.eta
    J = (through.T @ second.J @ first.A + first.J).symmetric()
    return Stretch(second.A @ through, *leap(Gaussian(first.b, first.C), second), eta, J)


def join_backward(later: Backward, earlier: Backward) -> Backward:
    return Backward(earlier.gain @ later.gain, *look_back(earlier, Gaussian(*later[1:])))
