"""A notch filter that removes very strong mains interference before beat detection.

`lines` removes interference without distortion, but it needs the beats first. This notch filter
rings. The detector tolerates that, and the denoising methods never get the notched signal.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ecgjax.conditioning.baseline import Conditioned
from ecgjax.conditioning.grid import Grid, lowpass, segments
from ecgjax.conditioning.lines import LOWEST_ISOLATED, MAX_HARMONICS
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import irfft, rfft

CELL_HERTZ = 0.25  # the spectrum is searched in cells of this width
NOTCH_HERTZ = 1.5  # the half-width of a notch
# The output is zero where less than this fraction of the notch's impulse response falls on valid
# samples. That is within 30 ms of an end or a gap, where the filter leaves a step like a QRS.
MIN_COVERAGE = 0.6
STRONG_FRACTION = 0.5  # the filter runs if one line has more than this fraction of the total power


def without_strong_mains(lead: Conditioned, grid: Grid) -> Conditioned:
    """Notch out the strongest spectral lines of a lead, if one of them dominates its power."""
    bin_power = lead.spectrum.real**2 + lead.spectrum.imag**2
    cells = segments(bin_power, round(CELL_HERTZ / grid.hertz[1]))
    hertz, power = grid.hertz[:: cells.shape[1]] + CELL_HERTZ / 2, cells.sum(-1)
    lines = lax.reduce_window(power, 0.0, lax.add, (3,), (1,), "SAME") * (hertz >= LOWEST_ISOLATED)
    is_strong = lines.max() > STRONG_FRACTION * power.sum()

    def notched(lead: Conditioned, power: Array, lines: Array) -> tuple[Array, Array]:
        is_peak = lines >= lax.reduce_window(lines, 0.0, lax.max, (17,), (1,), "SAME")
        heights, at = lax.top_k(lines * is_peak, MAX_HARMONICS)
        # Compare each line with the power at low frequencies, where most of an ECG's power is.
        outweighs = heights > 0.5 * power @ (hertz < LOWEST_ISOLATED)
        distance = jnp.asarray(hertz)[at, None] - grid.hertz
        notches = (outweighs[:, None] * lowpass(distance, NOTCH_HERTZ, 2)).max(0)
        # Near an end or a gap, the filter sees only a part of the interference and underestimates
        # it. Dividing by that fraction corrects the estimate.
        present = grid.pad(lead.valid).astype(power.dtype)
        smoothed_mask = rfft(present) * lowpass(grid.hertz, NOTCH_HERTZ, 2)
        tones, coverage = irfft(jnp.stack([lead.spectrum * notches, smoothed_mask]))
        rest = grid.pad(lead.samples) - tones / jnp.maximum(coverage, 0.3)
        rest *= present * jnp.clip((coverage - MIN_COVERAGE) / (1 - MIN_COVERAGE), 0, 1)
        return rest[: grid.length], rfft(rest)

    samples, spectrum = if_needed(is_strong, notched, lead, power, lines)
    return lead._replace(
        samples=jnp.where(is_strong, samples, lead.samples),
        spectrum=jnp.where(is_strong, spectrum, lead.spectrum),
    )
