"""What every beat repeats above the core rate's band: a notch, a pacing spike, a sharp R wave.

The mean of N beats still holds 1/N of the noise, all along the beat and at every frequency. A
detail fills only a few cells of time and frequency, so a Wiener gain on each cell keeps it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import segments
from ecgjax.execution.vectors import irfft, rfft

SPAN = (0.3, 0.18)  # seconds before and after the R peak
PHASES = 4  # beats line up to this fraction of a sample
HOP_SECONDS = 0.016  # half a cell
QRS_SECONDS = 0.07
DOUBT_IN_QRS, DOUBT_OUTSIDE = 0.67, 4.0  # times its noise that a cell must hold to be kept
ALIKE = 8  # the precision of the prior that a beat holds the detail at its usual size


def repeated(
    upper: Float[Array, " n"], valid: Bool[Array, " n"], rows: Rows, usable: Bool[Array, ""]
) -> Float[Array, " n"]:
    shares, beats = rows.shares(), rows.slice(jnp.where(valid, upper, 0))
    faded = shares * beats
    noise = (faded * beats).sum(-1) / (shares.sum(-1) + 1) + 1e-9
    seen = rows.used & usable & valid[jnp.round(rows.position).astype(int).clip(0, valid.size - 1)]
    weight = seen / (noise + 0.3 * (seen @ noise) / nonzero(seen.sum()))
    weight /= nonzero(weight.sum())

    # Beats of one phase are summed before they are shifted. By turns plus and minus, they leave
    # as much noise as their mean does, and nothing of what repeats.
    phase = jnp.clip(jnp.floor((rows.fraction + 0.5) * PHASES), 0, PHASES - 1)
    has_phase = (phase == np.arange(PHASES)[:, None]).astype(upper.dtype)
    fractions = (np.arange(PHASES) + 0.5) / PHASES - 0.5
    delay = np.exp(2j * np.pi * np.outer(fractions, np.fft.rfftfreq(rows.seconds.size)))
    signs = np.stack([np.ones(weight.size), (-1.0) ** np.arange(weight.size)])
    sums = (signs[:, None] * has_phase * weight) @ faded
    means = irfft((rfft(sums) * delay).sum(1)) / jnp.maximum(weight @ shares, 0.3)

    detail = has_phase.T @ irfft(rfft(_kept(means, rows)) * delay.conj())
    # A beat that plainly lacks the detail, as an unpaced one does its spike, is not given it.
    faded_detail = shares * detail
    held, own = ((faded_detail * x).sum(-1) / noise for x in (beats, detail))
    size = seen * jnp.clip((ALIKE + held) / (ALIKE + own), 0, 2)
    return rows.overlay(size[:, None] * faded_detail, upper.size)


def _kept(means: Float[Array, "2 width"], rows: Rows) -> Float[Array, " width"]:
    """The first of `means`, in the cells where it stands above the level of the second."""
    hop = max(round(HOP_SECONDS * rows.rate), 1)
    taper = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop))
    halves = segments(jnp.pad(means, ((0, 0), (hop, hop))), hop)
    cells = rfft(jnp.concatenate([halves[:, :-1], halves[:, 1:]], -1) * taper)
    power, noise = cells.real**2 + cells.imag**2
    seconds = rows.seconds[0] + np.arange(len(power)) * hop / rows.rate
    doubt = np.where(np.abs(seconds) < QRS_SECONDS, DOUBT_IN_QRS, DOUBT_OUTSIDE)[:, None]
    gain = jnp.maximum(1 - doubt * noise.mean(0) / (power + 1e-12), 0)
    pieces = irfft(gain * cells[0]) * taper
    return (pieces[:-1, hop:] + pieces[1:, :hop]).ravel()[: means.shape[-1]]
