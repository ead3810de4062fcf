"""A bank of Kalman updates, one for each band and frame, whose gains a small network sets.

    estimate = Σ_bands  prior + K (measured − prior),      prior = trust · template

With K near one, the measurement passes unchanged. With trust near zero, the filter uses no template
and only attenuates the band. The network chooses just these two numbers and generates no waveform,
so everything in the output was measured, in this beat or in a similar one. The update has no state,
and so needs no scan.
"""

import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ecgjax.conditioning import bands
from ecgjax.conditioning.bands import CORE_BANDS, SLOW_BANDS, Bands
from ecgjax.conditioning.grid import FRAME, Grid
from ecgjax.execution.vectors import irfft
from ecgjax.filters import params
from ecgjax.filters.params import tunable
from ecgjax.learned.unet import Weights, unet

PATCH = 2  # frames in one input step of the network
INPUTS, OUTPUTS = PATCH * 60, PATCH * (2 * CORE_BANDS + 2)  # of the network, for each step
MAX_TRUST = 1.25  # above one, because a beat may be larger than its template
POWER_FLOOR = 1e-5  # relative to the signal's power; the features do not resolve lower powers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """The tunable parameters of `bank`, the default method.

    In each band, the method computes `prior + K * (measured - prior)`, where the prior is a weight
    times the beat's template. A network sets the gain K and that weight, and these parameters bias
    its choices. Each `keep` parameter multiplies K / (1 − K), which is the signal-to-noise ratio
    that the update assumes. So a value below 1 removes more noise, and a value above 1 keeps more
    of the measurement.

    All four have no unit, hold at any sampling rate, and are 1 by default.

    Attributes:
        method: The name of the method. It is the only static field of the pytree.
        keep_low: The factor on the assumed signal-to-noise ratio below 2 Hz, from 0.01 to 100.
        keep_middle: The same factor between 2 and 17 Hz, from 0.01 to 100.
        keep_high: The same factor above 17 Hz, from 0.01 to 100.
        trust: The factor on the odds of using the template, from 0.01 to 100. Below 1, the method
            relies less on the other beats.

    Examples:
        >>> import ecgjax
        >>> params = ecgjax.default_params("bank").replace(keep_high=0.5)
        >>> float(params.keep_high), float(params.trust)
        (0.5, 1.0)
    """

    keep_low: float = tunable(1e-2, 1e2, log=True)
    keep_middle: float = tunable(1e-2, 1e2, log=True)
    keep_high: float = tunable(1e-2, 1e2, log=True)
    trust: float = tunable(1e-2, 1e2, log=True)


# Users store these weights in files, so the network's inputs and the meaning of its outputs must
# never change.
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class ParamsWithWeights(Params):
    """`Params` with their own gain network, which replaces the shipped one.

    Attributes:
        weights: The arrays of the network, by the name of the layer.
    """

    weights: Weights = field(kw_only=True)

    def __repr__(self) -> str:
        """Include a hash of the weights, because bulk runs identify their settings by this text."""
        return f"{super().__repr__()[:-1]}, weights=<{self._key()[-1]}>)"

    def _key(self) -> tuple[float | str, ...]:
        layers = (np.asarray(self.weights[name], "<f4").tobytes() for name in sorted(self.weights))
        numbers = (float(getattr(self, name)) for name in params.ranges(self))
        return *numbers, hashlib.sha256(b"".join(layers)).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParamsWithWeights) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


NEUTRAL = Params("bank", 1.0, 1.0, 1.0, 1.0)  # the values with which the network was trained


class Parts(NamedTuple):
    """One lead, split into its template and the residual, band by band."""

    residual: Bands  # the measurement minus the template
    template: Bands
    upper: Float[Array, " n"]  # the band that is too high for the core rate
    detail: Float[Array, " n"]  # the template of `upper`
    features: Float[Array, "features frames"]  # the network's input; the context features come last
    core: Complex[Array, " core_bins"]  # the spectrum of `residual` plus `template`


class Estimate(NamedTuple):
    """One denoised lead: its spectrum at the core rate, its upper band and its error variance."""

    core: Complex[Array, " core_bins"]
    upper: Float[Array, " n"]
    variance: Float[Array, " frames"]

    def signal(self, grid: Grid) -> Float[Array, " n"]:
        return irfft(grid.from_core(self.core))[: grid.length] + self.upper

    def variance_by_sample(self, grid: Grid) -> Float[Array, " n"]:
        return bands.between_frames(self.variance, grid.size)[: grid.length]


def parts(
    measured: Complex[Array, " core_bins"],
    template: Complex[Array, " core_bins"],
    upper: Float[Array, " size"],
    detail: Float[Array, " n"],
    context: Float[Array, "context frames"],
    grid: Grid,
) -> Parts:
    """Split a lead and its template into bands, and compute the network's input."""
    residual_bands, template_bands = (bands.split(x, grid) for x in (measured - template, template))
    features = jnp.vstack([*_features(residual_bands, template_bands, upper, grid), context])
    core = measured * bands.responses(grid.core_hertz, bands.CORE_EDGE)[0]
    return Parts(residual_bands, template_bands, upper[: grid.length], detail, features, core)


def update(params: Params, network: Weights, parts: Parts, grid: Grid) -> Estimate:
    """Run the network on one lead, and apply its gains."""
    residual, template = parts.residual, parts.template
    outputs = _outputs(network, parts.features, grid)
    gain, trust, log_variance = jnp.split(outputs, np.cumsum([CORE_BANDS + 1, CORE_BANDS]))
    # Three bands lie below 2 Hz, five from 2 to 17 Hz, and four above, including the upper band.
    keep = jnp.stack([params.keep_low] * 3 + [params.keep_middle] * 5 + [params.keep_high] * 4)
    K = jax.nn.sigmoid(2 * gain + jnp.log(keep)[:, None])
    trust = MAX_TRUST * jax.nn.sigmoid(2 * trust + jnp.log(params.trust))

    # Since measured = template + residual, the estimate is
    # K · residual + (K + (1 − K) trust) · template.
    factors = jnp.stack([K[:CORE_BANDS], K[:CORE_BANDS] + (1 - K[:CORE_BANDS]) * trust])
    on_residual, on_template = factors[:, :SLOW_BANDS]
    slow = (on_residual * residual.slow + on_template * template.slow).sum(0)
    on_residual, on_template = bands.between_frames(factors[:, SLOW_BANDS:], grid.core)
    fast = (on_residual * residual.fast + on_template * template.fast).sum(0)
    upper_gain = bands.between_frames(K[CORE_BANDS], grid.size)[: grid.length]
    # The upper band's template has already had a Wiener gain, so by default its trust is one:
    # MAX_TRUST · sigmoid(log 4) = 1.25 · 4/5.
    prior = MAX_TRUST * jax.nn.sigmoid(jnp.log(4 * params.trust)) * parts.detail
    upper = prior + upper_gain * (parts.upper - prior)
    return Estimate(bands.join(slow, fast), upper, jnp.exp(4 * jnp.clip(log_variance[0], -4, 3)))


def _outputs(network: Weights, features: Float[Array, "features frames"], grid: Grid) -> Array:
    """Run the network on the frames that hold signal.

    The window is periodic, so each frame of the padding takes the outputs of the nearer end.
    """
    frames, filled = features.shape[1], grid.filled_frames
    patches = features[:, :filled].T.reshape(filled // PATCH, -1)
    outputs = unet(network, patches).reshape(filled, -1)
    time = np.arange(frames)
    return outputs[np.minimum(time, filled - 1) * (2 * time < frames + filled)].T


def _features(
    residual: Bands, template: Bands, upper: Float[Array, " size"], grid: Grid
) -> list[Float[Array, "... frames"]]:
    """Return the log powers of the bands, their correlations, and the compressed waveforms."""
    pairs = (residual, residual), (template, template), (residual, template)
    residual_power, template_power, cross_power = (bands.products(a, b, grid) for a, b in pairs)
    fast = [x.fast.sum(0).reshape(-1, FRAME).T for x in (residual, template)]
    slow = [x.slow[first:].sum(0) for x in (residual, template) for first in (1, 3)]
    waves = jnp.vstack([*fast, *slow])
    return [
        *map(log_power, (residual_power, template_power, bands.frame_means(upper**2, grid))),
        2 * cross_power / (residual_power + template_power + POWER_FLOOR),
        1.5 * waves * jax.lax.rsqrt(jnp.sqrt(0.03 + waves**2)),
    ]


def log_power(power: Array) -> Array:
    """Return the logarithm of a power, scaled to suit the input of a network."""
    return jnp.log(power + POWER_FLOOR) / 3 + 1.7
