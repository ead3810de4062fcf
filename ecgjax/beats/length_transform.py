"""The QRS detector of Ashoorirad and Baghbani Khezerloo (2015), based on the ECG's arc length."""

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

PAPER_RATE = 500  # Hz; the sampling rate in the paper
NOMINAL_QRS = 1000  # µV from peak to peak; each lead is scaled to this height
WINDOW = round(0.13 * CORE_RATE) | 1  # core samples in 130 ms, made odd
# The threshold, as a fraction of the range of L (the paper's A). docs/methods/beat-kf.md explains
# why it is not the paper's 0.85.
THRESHOLD = 0.25
MIN_CONTRAST = 1.8  # the least ratio of L's typical maximum to its median; pure noise has less


def length_transform(microvolts: Float[Array, "leads n"]) -> Float[Array, " n"]:
    """Return L = Σ √(1 + Σ_leads Δy²) over 130 ms, scaled to `PAPER_RATE`."""
    steps = jnp.asarray(jnp.gradient(microvolts, axis=-1)) * CORE_RATE / PAPER_RATE
    lengths = jnp.sqrt(1 + (steps**2).sum(0)) * PAPER_RATE / CORE_RATE
    return lax.reduce_window(lengths, 0.0, lax.add, (WINDOW,), (1,), "SAME")


def detect(_networks: object, leads: Conditioned, grid: Grid) -> peaks.Beats:
    """Return the beats that all the leads of a record share, as the peaks of L."""
    spectra = jax.vmap(grid.to_core)(leads.spectrum)
    smooth = irfft(spectra * lowpass(grid.core_hertz, 25, 4))
    # The paper uses the global maximum and minimum, which one artefact could determine. Use the
    # medians of the maxima and minima of two-second stretches instead.
    present = segments(grid.at_frames(leads.valid.any(0)), CORE_RATE // 2).mean(-1) > 0.5

    def typical(values: Array) -> Array:
        return jnp.nan_to_num(jnp.nanmedian(jnp.where(present, values, jnp.nan), -1))

    height = typical(jnp.ptp(segments(smooth, 2 * CORE_RATE), -1))
    length = length_transform(smooth * NOMINAL_QRS / nonzero(height)[:, None])
    stretches = segments(length, 2 * CORE_RATE)
    low, high = typical(stretches.min(-1)), typical(stretches.max(-1))
    found, used = peaks.pick(length - low, THRESHOLD * (high - low), CORE_RATE, peaks.slots(grid))
    used &= high > MIN_CONTRAST * typical(jnp.median(stretches, -1))

    nearby = (found[:, None] + np.arange(WINDOW) - WINDOW // 2) % grid.core
    apex = found + (smooth**2).sum(0)[nearby].argmax(-1) - WINDOW // 2
    marks = jnp.zeros(grid.core).at[apex].add(used)
    match = jax.vmap(lambda spectrum: match_own_beats(spectrum, marks, grid))(spectra).mean(0)
    return peaks.at_apex(leads, peaks.align(apex, match) * grid.stride, used, grid)
