"""The template above the band of the core rate: notches, pacing spikes and sharp R waves.

The mean of N beats still contains 1/N of the noise power, at all times and frequencies. A real
detail occupies only a few cells of a short-time Fourier transform. So a Wiener gain on each cell
keeps the detail and removes most of that noise.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import segments
from ecgjax.execution.vectors import irfft, rfft

SPAN = (0.3, 0.18)  # seconds before and after the R peak
PHASES = 4  # beats are aligned to 1/PHASES of a sample
HOP_SECONDS = 0.016  # the hop of the short-time Fourier transform, which is half a cell
QRS_SECONDS = 0.07  # the half-width of the QRS
# A cell's gain is max(1 − threshold · noise / power, 0). Details are more likely inside the QRS, so
# the threshold is lower there.
THRESHOLD_IN_QRS, THRESHOLD_OUTSIDE = 0.6, 4.0
# The inverse variance of the Gaussian prior, with a mean of one, on the template's scale in each
# beat.
PRIOR_PRECISION = 8


def template(
    upper: Float[Array, " n"], valid: Bool[Array, " n"], rows: Rows, usable: Bool[Array, ""]
) -> Float[Array, " n"]:
    """Return the part of the upper band that repeats in every beat, as a signal.

    The result is zero if the lead's beats are not `usable`.
    """
    shares, beats = rows.shares(), rows.slice(jnp.where(valid, upper, 0))
    faded = shares * beats
    noise = (faded * beats).sum(-1) / (shares.sum(-1) + 1) + 1e-9
    peak = jnp.round(rows.position).astype(int).clip(0, valid.size - 1)
    observed = rows.used & usable & valid[peak]
    # Weight each beat by the inverse of its power, so that noisy beats count less.
    weight = observed / (noise + 0.3 * (observed @ noise) / nonzero(observed.sum()))
    weight /= nonzero(weight.sum())

    # Group the beats by their sub-sample offset (phase), and sum each group before shifting it,
    # which needs few FFTs. A second mean with alternating signs cancels what repeats and keeps the
    # same amount of noise, so it measures the noise in the first.
    phase = jnp.clip(jnp.floor((rows.fraction + 0.5) * PHASES), 0, PHASES - 1)
    has_phase = (phase == np.arange(PHASES)[:, None]).astype(upper.dtype)
    fractions = (np.arange(PHASES) + 0.5) / PHASES - 0.5
    delay = np.exp(2j * np.pi * np.outer(fractions, np.fft.rfftfreq(rows.seconds.size)))
    signs = np.stack([np.ones(weight.size), (-1.0) ** np.arange(weight.size)])
    sums = (signs[:, None] * has_phase * weight) @ faded
    means = irfft((rfft(sums) * delay).sum(1)) / jnp.maximum(weight @ shares, 0.3)

    detail = has_phase.T @ irfft(rfft(_wiener_filtered(means, rows)) * delay.conj())
    # Scale the template in each beat by its posterior mean. A beat that clearly lacks the detail,
    # as an unpaced beat lacks the pacing spike, gets a scale near zero.
    faded_detail = shares * detail
    correlation, energy = ((faded_detail * x).sum(-1) / noise for x in (beats, detail))
    scale = observed * jnp.clip((PRIOR_PRECISION + correlation) / (PRIOR_PRECISION + energy), 0, 2)
    return rows.overlay(scale[:, None] * faded_detail, upper.size)


def _wiener_filtered(means: Float[Array, "2 width"], rows: Rows) -> Float[Array, " width"]:
    """Denoise `means[0]` by a Wiener gain on each cell, with `means[1]` as the noise."""
    hop = max(round(HOP_SECONDS * rows.rate), 1)
    taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop))
    halves = segments(jnp.pad(means, ((0, 0), (hop, hop))), hop)
    cells = rfft(jnp.concatenate([halves[:, :-1], halves[:, 1:]], -1) * taper)
    power, noise = cells.real**2 + cells.imag**2
    seconds = rows.seconds[0] + np.arange(len(power)) * hop / rows.rate
    in_qrs = np.abs(seconds) < QRS_SECONDS
    threshold = np.where(in_qrs, THRESHOLD_IN_QRS, THRESHOLD_OUTSIDE)[:, None]
    gain = jnp.maximum(1 - threshold * noise.mean(0) / (power + 1e-12), 0)
    pieces = irfft(gain * cells[0]) * taper
    return (pieces[:-1, hop:] + pieces[1:, :hop]).ravel()[: means.shape[-1]]
