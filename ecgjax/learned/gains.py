"""A bank of Kalman updates, one for each band and instant, whose gains a small network sets.

    estimate = Σ_bands  prior + K (measured − prior),      prior = trust · template

K near one passes the measurement; trust near zero leaves a filter that assumes no template. The
network only chooses these two numbers. It draws nothing, so whatever comes out was measured, in
this beat or in one like it. The update has no state, and so needs no scan.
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

PATCH = 2  # frames that the network takes in as one step
INPUTS, OUTPUTS = PATCH * 60, PATCH * (2 * CORE_BANDS + 2)  # of a step
MAX_TRUST = 1.25  # a beat may be larger than its template
FLOOR = 1e-5  # of the signal's power; the network is blind below this


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """Factors on the odds K/(1 − K), which is the ratio of signal to noise that is assumed."""

    keep_low: float = tunable(1e-2, 1e2, log=True)  # below 2 Hz
    keep_middle: float = tunable(1e-2, 1e2, log=True)
    keep_high: float = tunable(1e-2, 1e2, log=True)  # above 17 Hz
    trust: float = tunable(1e-2, 1e2, log=True)  # on the odds of the template


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class ParamsWithWeights(Params):
    """With a network of its own in place of the shipped one. Users store these, so what the
    network is shown and what its outputs mean must stay as they are."""

    weights: Weights = field(kw_only=True)

    def __repr__(self) -> str:
        """Bulk runs tell their settings apart by this."""
        return f"{super().__repr__()[:-1]}, weights=<{self._key()[-1]}>)"

    def _key(self) -> tuple[float | str, ...]:
        layers = (np.asarray(self.weights[name], "<f4").tobytes() for name in sorted(self.weights))
        numbers = (float(getattr(self, name)) for name in params.ranges(self))
        return *numbers, hashlib.sha256(b"".join(layers)).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParamsWithWeights) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


NEUTRAL = Params("bank", 1.0, 1.0, 1.0, 1.0)  # what the network was trained with


class Parts(NamedTuple):
    """One lead, as its template and what that leaves, band by band."""

    rest: Bands
    expected: Bands
    upper: Float[Array, " n"]  # what the core rate cannot hold
    detail: Float[Array, " n"]  # its template
    seen: Float[Array, "features frames"]  # what the network is shown; the context comes last
    core: Complex[Array, " core_bins"]  # the sum of `rest` and `expected`


class Estimate(NamedTuple):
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
    rest, expected = (bands.split(x, grid) for x in (measured - template, template))
    seen = jnp.vstack([*_features(rest, expected, upper, grid), context])
    core = measured * bands.responses(grid.core_hertz, bands.CORE_EDGE)[0]
    return Parts(rest, expected, upper[: grid.length], detail, seen, core)


def update(params: Params, network: Weights, parts: Parts, grid: Grid) -> Estimate:
    rest, expected, outputs = parts.rest, parts.expected, _outputs(network, parts.seen, grid)
    gain, trust, deviation = jnp.split(outputs, np.cumsum([CORE_BANDS + 1, CORE_BANDS]))
    keep = jnp.stack([params.keep_low] * 3 + [params.keep_middle] * 5 + [params.keep_high] * 4)
    K = jax.nn.sigmoid(2 * gain + jnp.log(keep)[:, None])
    trust = MAX_TRUST * jax.nn.sigmoid(2 * trust + jnp.log(params.trust))

    # measured = expected + rest
    factors = jnp.stack([K[:CORE_BANDS], K[:CORE_BANDS] + (1 - K[:CORE_BANDS]) * trust])
    of_rest, of_expected = factors[:, :SLOW_BANDS]
    slow = (of_rest * rest.slow + of_expected * expected.slow).sum(0)
    of_rest, of_expected = bands.between_frames(factors[:, SLOW_BANDS:], grid.core)
    fast = (of_rest * rest.fast + of_expected * expected.fast).sum(0)
    of_upper = bands.between_frames(K[CORE_BANDS], grid.size)[: grid.length]
    # The detail has had a Wiener gain of its own, so it is trusted in full: 1.25 · 4/5.
    prior = MAX_TRUST * jax.nn.sigmoid(jnp.log(4 * params.trust)) * parts.detail
    upper = prior + of_upper * (parts.upper - prior)
    return Estimate(bands.join(slow, fast), upper, jnp.exp(4 * jnp.clip(deviation[0], -4, 3)))


def _outputs(network: Weights, seen: Float[Array, "features frames"], grid: Grid) -> Array:
    """The network passes over the padding, whose frames take the outputs of the nearer end."""
    frames, filled = seen.shape[1], grid.filled_frames
    outputs = unet(network, seen[:, :filled].T.reshape(filled // PATCH, -1)).reshape(filled, -1)
    time = np.arange(frames)
    return outputs[np.minimum(time, filled - 1) * (2 * time < frames + filled)].T


def _features(
    rest: Bands, expected: Bands, upper: Float[Array, " size"], grid: Grid
) -> list[Float[Array, "features frames"]]:
    pairs = (rest, rest), (expected, expected), (rest, expected)
    left, held, shared = (bands.products(a, b, grid) for a, b in pairs)
    sharp = [x.fast.sum(0).reshape(-1, FRAME).T for x in (rest, expected)]
    slow = [x.slow[first:].sum(0) for x in (rest, expected) for first in (1, 3)]
    waves = jnp.vstack([*sharp, *slow])
    return [
        *map(log_power, (left, held, bands.frame_means(upper**2, grid))),
        2 * shared / (left + held + FLOOR),
        1.5 * waves * jax.lax.rsqrt(jnp.sqrt(0.03 + waves**2)),
    ]


def log_power(power: Array) -> Array:
    return jnp.log(power + FLOOR) / 3 + 1.7
