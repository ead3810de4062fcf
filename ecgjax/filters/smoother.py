"""The Rauch-Tung-Striebel smoother of either extended Kalman filter.

Scan it with `reverse=True` over the filter's `backward` outputs, from the last filtered state.
"""

from ecgjax.filters.dynamics import Backward, Gaussian, Params, previous_state

State = Gaussian


def init(params: Params, last: Gaussian) -> State:
    return last


def step(params: Params, state: State, backward: Backward) -> tuple[State, Gaussian]:
    return previous_state(backward, state), state
