"""A bank of Kalman updates, one for each band and instant, whose gains a small network sets.

    estimate = Σ_bands  prior + K (measured − prior),      prior = trust · template

K near one passes the measurement; trust near zero leaves a filter that assumes no template. The
network only chooses these two numbers. It draws nothing, so whatever comes out was measured, in
this beat or in one like it. The update has no state, and so needs no scan.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ecgjax import params
from ecgjax.conditioning import bands
from ecgjax.conditioning.bands import CORE_BANDS, UPPER_BANDS
from ecgjax.conditioning.grid import FRAME, Grid
from ecgjax.execution.compiling import materialised
from ecgjax.learned.unet import Weights, unet
from ecgjax.model.lookalikes import Template
from ecgjax.params import tunable

PATCH = 2  # frames that the network takes in as one step
MOST_TRUST = 1.25  # a beat may be larger than its template
FLOOR = 1e-5  # of the signal's power; the network is blind below this


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """Factors on the odds K/(1 − K), which is the ratio of signal to noise that is assumed."""

    keep_low: float = tunable(1e-2, 1e2, log=True)  # below 2.5 Hz
    keep_middle: float = tunable(1e-2, 1e2, log=True)
    keep_high: float = tunable(1e-2, 1e2, log=True)  # above 20 Hz
    trust: float = tunable(1e-2, 1e2, log=True)  # on the odds of the template


class Estimate(NamedTuple):
    signal: Float[Array, " n"]
    variance: Float[Array, " n"]


def update(
    params: Params,
    network: Weights,
    spectrum: Complex[Array, " bins"],
    template: Template,
    present: Bool[Array, " frames"],
    wander: Float[Array, " frames"],
    grid: Grid,
) -> Estimate:
    measured = bands.core_bands(grid.to_core(spectrum), grid)
    expected = bands.core_bands(jnp.fft.rfft(template.signal), grid)
    upper = bands.upper_bands(spectrum, grid)

    features = _features(measured - expected, expected, upper, template, grid)
    features = materialised(jnp.vstack([features, wander, present])).T
    outputs = unet(network, features.reshape(len(features) // PATCH, -1)).reshape(len(features), -1)
    gain, trust, deviation = jnp.split(outputs.T, np.cumsum([CORE_BANDS + UPPER_BANDS, CORE_BANDS]))
    keep = jnp.stack([params.keep_low] * 3 + [params.keep_middle] * 3 + [params.keep_high] * 4)
    K = jax.nn.sigmoid(2 * gain + jnp.log(keep)[:, None])
    trust = MOST_TRUST * jax.nn.sigmoid(2 * trust + jnp.log(params.trust))

    factors = jnp.stack([K[:CORE_BANDS], (1 - K[:CORE_BANDS]) * trust])
    of_measured, of_expected = bands.between_frames(factors, grid.core)
    core = _total(of_measured * measured + of_expected * expected)
    if grid.size != grid.core:
        core = jnp.fft.irfft(grid.from_core(jnp.fft.rfft(core)))
    above = _total(bands.between_frames(K[CORE_BANDS:][: len(upper)], grid.size) * upper)
    variance = bands.between_frames(jnp.exp(4 * jnp.clip(deviation[0], -4, 3)), grid.size)
    return Estimate((core + above)[: grid.length], variance[: grid.length])


def _features(
    rest: Float[Array, "bands core"],
    expected: Float[Array, "bands core"],
    upper: Float[Array, "upper size"],
    template: Template,
    grid: Grid,
) -> Float[Array, "features frames"]:
    left, held, shared = (
        bands.frame_means(x, grid) for x in (rest**2, expected**2, rest * expected)
    )
    high = jnp.pad(bands.frame_means(upper**2, grid), ((0, UPPER_BANDS - len(upper)), (0, 0)))
    waves = jnp.stack([_total(rest), _total(expected)])
    waves *= (0.1 + waves**2) ** -0.25
    return jnp.vstack(
        [
            materialised(loudness(materialised(jnp.vstack([left, held, high])))),
            2 * shared / (left + held + FLOOR),
            *waves.reshape(2, -1, FRAME).swapaxes(1, 2),
            template.cover[FRAME // 2 :: FRAME],
            2 * template.spread[FRAME // 2 :: FRAME],
        ]
    )


def loudness(power: Array) -> Array:
    return jnp.log(power + FLOOR) / 3 + 1.7


def _total(rows: Float[Array, "rows n"]) -> Float[Array, " n"]:
    """Written out, XLA fuses the sum with what feeds it."""
    return sum(rows[1:], rows[0])
