"""Hiding hum that is louder than the heart from the detector.

`lines` removes hum without harm, but needs the beats for that. This notch rings, which the
detector can bear; the methods never see it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ecgjax.conditioning.baseline import Conditioned
from ecgjax.conditioning.grid import Grid, lowpass, segments
from ecgjax.conditioning.lines import LOWEST_LONE, MAX_HARMONICS
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import irfft, rfft

CELL, NOTCH = 0.25, 1.5  # Hz, and Hz to each side
EDGE = 0.6  # where it has heard less, 30 ms from an end, it leaves a step like a QRS
LOUD = 0.5  # the strongest line's share of all the power


def without_strong_mains(lead: Conditioned, grid: Grid) -> Conditioned:
    cells = segments(lead.spectrum.real**2 + lead.spectrum.imag**2, round(CELL / grid.hertz[1]))
    hertz, power = grid.hertz[:: cells.shape[1]] + CELL / 2, cells.sum(-1)
    lines = lax.reduce_window(power, 0.0, lax.add, (3,), (1,), "SAME") * (hertz >= LOWEST_LONE)
    is_loud = lines.max() > LOUD * power.sum()

    def notched(lead: Conditioned, power: Array, lines: Array) -> tuple[Array, Array]:
        is_top = lines >= lax.reduce_window(lines, 0.0, lax.max, (17,), (1,), "SAME")
        heights, at = lax.top_k(lines * is_top, MAX_HARMONICS)
        outweighs = heights > 0.5 * power @ (hertz < LOWEST_LONE)  # which most of a heart's is
        apart = jnp.asarray(hertz)[at, None] - grid.hertz
        notches = (outweighs[:, None] * lowpass(apart, NOTCH, 2)).max(0)
        # Beside an end or a gap the notch has heard only a share of the hum.
        present = grid.pad(lead.valid).astype(power.dtype)
        heard = rfft(present) * lowpass(grid.hertz, NOTCH, 2)
        found, share = irfft(jnp.stack([lead.spectrum * notches, heard]))
        rest = grid.pad(lead.samples) - found / jnp.maximum(share, 0.3)
        rest *= present * jnp.clip((share - EDGE) / (1 - EDGE), 0, 1)
        return rest[: grid.length], rfft(rest)

    samples, spectrum = if_needed(is_loud, notched, lead, power, lines)
    return lead._replace(
        samples=jnp.where(is_loud, samples, lead.samples),
        spectrum=jnp.where(is_loud, spectrum, lead.spectrum),
    )
