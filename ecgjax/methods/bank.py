"""`bank`: remove hum, give each beat a template from its lookalikes, and weigh the two."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax import learned
from ecgjax.beats.cutting import Rows
from ecgjax.conditioning import lines
from ecgjax.conditioning.baseline import nonzero, typical_amplitude
from ecgjax.conditioning.gaps import bridge
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.learned import gains
from ecgjax.learned.unet import Weights
from ecgjax.methods.base import Filtered, Method, Wanted, Window
from ecgjax.model import across_leads, lookalikes, rhythm

HIGHPASS = 0.25  # Hz. What lies just above is left to the gains, so a clean signal keeps it.
QRS_SECONDS = 0.07
MARGIN = 1.12  # on the deviation, which is too small for subjects that the network has not met


class Fitted(NamedTuple):
    hum: Float[Array, "leads n"]
    size: Float[Array, " leads"]  # the typical amplitude without hum and slow waves
    # How fast the baseline moves, a sign of slow noise, and how loud the hum was.
    taken_off: Float[Array, "leads 2 frames"]


def fit(window: Window, grid: Grid, _: int | None) -> Fitted:
    rows = Rows(window.beats.position, window.beats.used, grid.fs)
    reach = np.exp(-((rows.seconds / QRS_SECONDS) ** 4))
    before, after = (jnp.take(reach, column, mode="clip") for _, column in rows.around(grid.length))
    outside_qrs = jnp.maximum(1 - before - after, 0)

    def lead(samples: Array, valid: Array, baseline: Array, usable: Array) -> Fitted:
        hum = lines.hum(samples, valid * outside_qrs, usable, grid)
        lag = max(round(0.06 * grid.fs), 1)
        rest = samples - hum
        size = typical_amplitude(
            rest[lag:] - rest[:-lag], valid[lag:] & valid[:-lag], round(grid.fs)
        )
        present = grid.at_frames(valid)
        steps = jnp.diff(grid.at_frames(baseline), append=0) * (present & jnp.roll(present, -1))
        powers = jnp.stack(
            jnp.broadcast_arrays((20 * steps) ** 2, jnp.mean(hum**2) + 0.01 * size**2)
        )
        return Fitted(hum, nonzero(size), gains.loudness(powers / nonzero(size) ** 2))

    return jax.vmap(lead)(window.samples, window.valid, window.baseline, window.usable)


def estimate(
    networks: Mapping[str, Weights],
    params: gains.Params,
    fitted: Fitted,
    window: Window,
    grid: Grid,
) -> gains.Estimate:
    """Each lead on its own, with the shared beats."""
    beats, slots = window.beats, lookalikes.capacity(grid.length / grid.fs)
    every = Rows(beats.position / grid.stride, beats.used, CORE_RATE)
    timing = rhythm.timing(every, grid)

    def lead(fitted: Fitted, samples: Array, valid: Array, usable: Array) -> gains.Estimate:
        spectrum = jnp.fft.rfft(bridge((samples - fitted.hum) / fitted.size, valid, grid))
        present, core = grid.at_frames(valid), jnp.fft.irfft(grid.to_core(spectrum))
        rows = Rows(every.position[:slots], every.used[:slots] & usable, CORE_RATE)
        template = lookalikes.template(networks["pairs"], core, jnp.repeat(present, FRAME), rows)
        expected = jnp.fft.rfft(template.signal)
        p_waves = rhythm.p_waves(core, grid.to_core(spectrum) - expected, rows)
        cover, spread = (x[FRAME // 2 :: FRAME] for x in (template.cover, template.spread))
        clues = jnp.vstack([cover, 2 * spread, present, fitted.taken_off, timing, p_waves])
        signal, variance, seen = gains.update(
            params, networks["gains"], spectrum, expected, clues, grid
        )
        return gains.Estimate(signal * fitted.size, variance * fitted.size**2, seen)

    return jax.vmap(lead)(fitted, window.samples, window.valid, window.usable)


def apply(
    params: gains.Params, fitted: Fitted, window: Window, grid: Grid, wanted: Wanted
) -> Filtered:
    signal, variance, _ = estimate(learned.shipped("bank"), params, fitted, window, grid)
    if len(signal) > 1:
        signal = across_leads.combine(signal, variance, window.valid, grid)
    return Filtered(signal, variance * MARGIN**2)


METHOD = Method(fit, apply, gains.Params, highpass=HIGHPASS, bulk=2, room=18, pair_room=8)
