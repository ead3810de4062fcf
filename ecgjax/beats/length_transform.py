"""The QRS detector of Ashoorirad and Baghbani Khezerloo (2015): the length of the ECG's curve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.beats import peaks
from ecgjax.beats.evidence import match_own_beats
from ecgjax.conditioning.baseline import Conditioned, nonzero
from ecgjax.conditioning.grid import CORE_RATE, Grid, lowpass, segments
from ecgjax.execution.vectors import irfft

PAPER_RATE = 500  # Hz
NOMINAL_QRS = 1000  # µV from peak to peak
WINDOW = round(0.13 * CORE_RATE) | 1
THRESHOLD = 0.25  # of the range A; docs/methods/beat-kf.md says why not the paper's 0.85
MIN_CONTRAST = 1.8  # between the curve's usual highs and its median; noise alone has less


def length_transform(microvolts: Float[Array, "leads n"]) -> Float[Array, " n"]:
    """L = Σ √(1 + Σ_leads Δy²) over 130 ms, as it would be at the paper's rate."""
    steps = jnp.asarray(jnp.gradient(microvolts, axis=-1)) * CORE_RATE / PAPER_RATE
    lengths = jnp.sqrt(1 + (steps**2).sum(0)) * PAPER_RATE / CORE_RATE
    return lax.reduce_window(lengths, 0.0, lax.add, (WINDOW,), (1,), "SAME")


def detect(_networks: object, leads: Conditioned, grid: Grid) -> peaks.Beats:
    spectra = jax.vmap(grid.to_core)(leads.spectrum)
    smooth = irfft(spectra * lowpass(grid.core_hertz, 25, 4))
    # The usual highs and lows of two-second stretches stand in for the paper's max and min,
    # which one artefact would set.
    present = segments(grid.at_frames(leads.valid.any(0)), CORE_RATE // 2).mean(-1) > 0.5

    def usual(values: Array) -> Array:
        return jnp.nan_to_num(jnp.nanmedian(jnp.where(present, values, jnp.nan), -1))

    height = usual(jnp.ptp(segments(smooth, 2 * CORE_RATE), -1))
    length = length_transform(smooth * NOMINAL_QRS / nonzero(height)[:, None])
    stretches = segments(length, 2 * CORE_RATE)
    low, high = usual(stretches.min(-1)), usual(stretches.max(-1))
    found, used = peaks.pick(length - low, THRESHOLD * (high - low), CORE_RATE, peaks.slots(grid))
    used &= high > MIN_CONTRAST * usual(jnp.median(stretches, -1))

    nearby = (found[:, None] + np.arange(WINDOW) - WINDOW // 2) % grid.core
    apex = found + (smooth**2).sum(0)[nearby].argmax(-1) - WINDOW // 2
    marks = jnp.zeros(grid.core).at[apex].add(used)
    match = jax.vmap(lambda spectrum: match_own_beats(spectrum, marks, grid))(spectra).mean(0)
    return peaks.at_apex(leads, peaks.snap(apex, match) * grid.stride, used, grid)
