"""The linearised Kalman filter as an associative operation (Särkkä and García-Fernández 2021).

An `Element` summarises any run of samples exactly. Combining elements gives the state at the start
of each block of samples, and all the blocks can then be filtered in parallel.
"""

from typing import NamedTuple

from ecgjax.filters.algebra import Covariance, Matrix, Vector, diagonal
from ecgjax.filters.dynamics import Backward, Gaussian, System, previous_state


class Element(NamedTuple):
    """The summary of a run of samples.

    Given the samples and the state x before the run, the state after the run is N(A x + b, C). The
    samples' likelihood is proportional to exp(ηᵀx − xᵀ J x / 2).
    """

    A: Matrix
    b: Vector
    C: Covariance
    eta: Vector
    J: Covariance


def of_sample(system: System) -> Element:
    A, Q, H, R, y = system
    precision = (Q + R).symmetric().inverse()
    K, weighted = Q @ precision, H.T @ precision
    return Element(A - K @ H, K @ y, (K @ R).symmetric(), weighted @ y, (weighted @ H).symmetric())


def propagate(state: Gaussian, over: Element) -> Gaussian:
    """Return the filtered state after the samples that `over` summarises."""
    (x, P), (A, b, C, eta, J) = state, over
    gain = A @ (diagonal(1, 1) + P @ J).inverse()
    return Gaussian(gain @ (x + P @ eta) + b, (gain @ P @ A.T + C).symmetric())


def combine(first: Element, second: Element) -> Element:
    """Return the element of two consecutive runs of samples."""
    through = (diagonal(1, 1) + first.C @ second.J).inverse() @ first.A
    eta = through.T @ (second.eta - second.J @ first.b) + first.eta
    J = (through.T @ second.J @ first.A + first.J).symmetric()
    return Element(second.A @ through, *propagate(Gaussian(first.b, first.C), second), eta, J)


def combine_backward(later: Backward, earlier: Backward) -> Backward:
    return Backward(earlier.gain @ later.gain, *previous_state(earlier, Gaussian(*later[1:])))
