"""The impulse-correlated LMS filter with a fixed step size.

Each sample d gives an output y and an error e, which updates the weights::

    y = Wᵀ X
    e = d − y
    W ← W + 2 μ e X

The reference X is a delay line that gets one unit impulse for each beat, and that the next impulse
restarts. So one weight is active at a time, and each weight learns one sample of the beat. A run
of samples that is shorter than a beat uses no weight twice, so `step` can take it at once.

References:
    A. Ayatollahi and S. H. Sabzpoushan, Improving the adaptive method of ECG noise reduction
    under hard conditions (title translated), 2003.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecgjax.filters import params
from ecgjax.filters.params import tunable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """The parameters of "lms".

    Attributes:
        mu: The step size μ, from 0.001 to 0.5.
    """

    mu: float = tunable(1e-3, 0.5, log=True)

    def per_sample(self, fs: float) -> Self:
        """Return the parameters unchanged: each weight is updated once a beat, whatever `fs` is.

        Args:
            fs: The sampling rate in Hz.
        """
        return self


class State(NamedTuple):
    """The state that is carried from sample to sample.

    Attributes:
        weights: The estimated beat W, with one value for each tap of the delay line.
    """

    weights: Float[Array, " taps"]


class Input(NamedTuple):
    """One sample, or a run of them.

    Attributes:
        sample: The measurement d, or NaN if it is missing.
        tap: The number of samples since the last impulse. Past the last tap, the output is zero.
    """

    sample: Float[Array, "*run"]
    tap: Int[Array, "*run"]


def init(params: Params, weights: Float[Array, " taps"], noise: Float[Array, ""]) -> State:
    """Return the state before the first sample.

    Args:
        params: The parameters for one sample, from `params.per_sample(fs)`.
        weights: A first estimate of the beat, with one value for each sample after the impulse.
        noise: The variance of the noise. Only `mvss_lms` uses it.

    Returns:
        The initial `State`.
    """
    return State(weights)


def predict(weights: Float[Array, " taps"], now: Input) -> tuple[Array, Array]:
    """Return the output y and the error e."""
    y = weights.at[now.tap].get(mode="fill", fill_value=0)
    return y, jnp.where(jnp.isnan(now.sample), 0, now.sample - y)


def adapt(weights: Float[Array, " taps"], mu: Array | float, e: Array, now: Input) -> Array:
    return weights.at[now.tap].add(2 * mu * e, mode="drop")


def step(params: Params, state: State, now: Input) -> tuple[State, Float[Array, "*run"]]:
    """Predict the samples from the weights, and update the weights with the errors.

    Args:
        params: The parameters for one sample, from `params.per_sample(fs)`.
        state: The state after the previous sample.
        now: One sample, or a run of samples in which no tap occurs twice.

    Returns:
        The new `State`, and the denoised samples y.

    Examples:
        >>> from functools import partial
        >>> import jax, numpy as np, ecgjax
        >>> from ecgjax.filters import lms
        >>> params = ecgjax.default_params("lms").per_sample(128)
        >>> state = lms.init(params, weights=np.zeros(100, np.float32), noise=0.01)
        >>> inputs = lms.Input(sample=np.ones(5000, np.float32), tap=np.arange(5000) % 100)
        >>> state, output = jax.lax.scan(partial(lms.step, params), state, inputs)
        >>> float(output[0]), bool(output[-1] > 0.8)
        (0.0, True)
    """
    weights = jnp.asarray(state.weights)
    y, e = predict(weights, now)
    return State(adapt(weights, params.mu, e, now)), y
