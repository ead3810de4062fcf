"""The LMS filter of `lms` with a variable step size.

The step size starts at μmax, and follows μ ← clip(α μ + β e², μmin, μmax). The squared error e² is
divided by the noise's variance, so β has no unit.

References:
    A. Ayatollahi and S. H. Sabzpoushan, Improving the adaptive method of ECG noise reduction
    under hard conditions (title translated), 2003.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ecgjax.filters import params
from ecgjax.filters.lms import Input, adapt, predict
from ecgjax.filters.params import REFERENCE_RATE, tunable

__all__ = ["Input", "Params", "State", "init", "step"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """The parameters of "mvss-lms".

    Attributes:
        mu_min: The smallest step size, from 0.001 to 0.5.
        mu_max: The largest step size, from 0.001 to 0.5. It applies even if it is below `mu_min`.
        alpha: The decay α of the step size in one sample at 128 Hz, from 0 to 0.9999.
        beta: The gain β on the squared error, from 1e-7 to 1.
    """

    mu_min: float = tunable(1e-3, 0.5, log=True)
    mu_max: float = tunable(1e-3, 0.5, log=True)
    alpha: float = tunable(0.0, 0.9999)
    beta: float = tunable(1e-7, 1.0, log=True)

    def per_sample(self, fs: float) -> Self:
        """Convert the parameters from 128 Hz to one step at another sampling rate.

        Args:
            fs: The sampling rate in Hz.

        Returns:
            Parameters for `init` and `step`, with the same time constants in seconds.
        """
        alpha = jnp.maximum(self.alpha, 1e-6) ** (REFERENCE_RATE / fs)
        return self.replace(alpha=alpha, beta=self.beta * (1 - alpha) / (1 - self.alpha))


class State(NamedTuple):
    """The state that is carried from sample to sample.

    Attributes:
        weights: The estimated beat W, with one value for each tap of the delay line.
        mu: The current step size.
        noise: The variance of the noise, which never changes.
    """

    weights: Float[Array, " taps"]
    mu: Float[Array, ""]
    noise: Float[Array, ""]


class Rule(NamedTuple):
    """The update μ ↦ clip(α μ + rise, lowest, highest).

    Two such updates compose into one, so an associative scan gives μ for a whole run of samples.
    """

    alpha: Array
    rise: Array
    lowest: Array
    highest: Array

    def __call__(self, mu: Array) -> Array:
        return jnp.clip(self.alpha * mu + self.rise, self.lowest, self.highest)

    def then(self, later: "Rule") -> "Rule":
        rise = later.alpha * self.rise + later.rise
        return Rule(later.alpha * self.alpha, rise, later(self.lowest), later(self.highest))


def init(params: Params, weights: Float[Array, " taps"], noise: Float[Array, ""]) -> State:
    """Return the state before the first sample.

    Args:
        params: The parameters for one sample, from `params.per_sample(fs)`.
        weights: A first estimate of the beat, with one value for each sample after the impulse.
        noise: The variance of the noise. The squared errors are divided by it.

    Returns:
        The initial `State`.
    """
    return State(weights, params.mu_max * jnp.ones_like(noise), noise)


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
        >>> from ecgjax.filters import mvss_lms
        >>> params = ecgjax.default_params("mvss-lms").per_sample(128)
        >>> state = mvss_lms.init(params, weights=np.zeros(100, np.float32), noise=0.01)
        >>> inputs = mvss_lms.Input(sample=np.ones(5000, np.float32), tap=np.arange(5000) % 100)
        >>> state, output = jax.lax.scan(partial(mvss_lms.step, params), state, inputs)
        >>> float(output[0]), bool(output[-1] > 0.8)
        (0.0, True)
    """
    weights = jnp.asarray(state.weights)
    y, e = predict(weights, now)
    rise, ones = jnp.ravel(params.beta * e**2 / state.noise), jnp.ones(e.size, e.dtype)
    lowest = jnp.minimum(params.mu_min, params.mu_max)
    rules = Rule(params.alpha * ones, rise, lowest * ones, params.mu_max * ones)
    mu = jnp.append(state.mu, lax.associative_scan(Rule.then, rules)(state.mu))
    return State(adapt(weights, mu[:-1].reshape(e.shape), e, now), mu[-1], state.noise), y
