"""The Rauch-Tung-Striebel smoother for `ekf` and `diff_ekf`.

Scan it with `reverse=True` over the filter's `backward` outputs, from the last filtered state.
"""

from ecgjax.filters.dynamics import Backward, Gaussian, Params, previous_state

State = Gaussian


def init(params: Params, last: Gaussian) -> State:
    """Return the state at the last sample, where smoothing and filtering agree.

    Args:
        params: The filter's parameters. The smoother has none of its own.
        last: The `estimate` of the filter's final state.

    Returns:
        The initial state, which is a `Gaussian`.
    """
    return last


def step(params: Params, state: State, backward: Backward) -> tuple[State, Gaussian]:
    """Go back by one sample.

    Args:
        params: The filter's parameters. The smoother has none of its own.
        state: The smoothed state at this sample.
        backward: The `backward` output of the filter at this sample.

    Returns:
        The smoothed state at the previous sample, and that at this sample.

    Examples:
        >>> from functools import partial
        >>> import jax, numpy as np, ecgjax
        >>> from ecgjax.filters import ekf, smoother
        >>> params = ecgjax.default_params("eks").per_sample(128)
        >>> state = ekf.init(params, ekf.Levels(1e-4, 1e-5, 1.0, 0.1, 0.0))
        >>> inputs = ekf.Input(*np.zeros((4, 100), np.float32))
        >>> last, output = jax.lax.scan(partial(ekf.step, params), state, inputs)
        >>> back, state = partial(smoother.step, params), smoother.init(params, last.estimate)
        >>> jax.lax.scan(back, state, output.backward, reverse=True)[1].mean.amplitude.shape
        (100,)
    """
    return previous_state(backward, state), state
