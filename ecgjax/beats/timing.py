"""The times of beats at the signal's own rate, for heart rate variability.

The detector lines beats up at 128 Hz, which holds too little of a narrow QRS. Here each beat's
spectrum X is lined up with the mean one M by maximum likelihood, in all leads at once. With N the
variance across beats, one Gauss-Newton step gives the delay

    τ = Σ ω Im(X* M) / N  /  Σ ω² |M|² / N
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.arrays import for_each
from ecgjax.execution.vectors import phasors, rfft

FLAT_SECONDS, TAPER_SECONDS = 0.05, 0.03  # of the window, to each side of the R peak
HIGHEST_HERTZ = 150
MAX_SECONDS = 0.003  # that a step may move a beat
STEPS = 2
FLOOR = 1e-4  # of the mean beat's largest power; the least noise that is assumed


def refined(
    signals: Float[Array, "leads n"],
    position: Float[Array, " slots"],
    counted: Bool[Array, "leads slots"],
    fs: float,
) -> Float[Array, " slots"]:
    """The positions, in fractional samples. A beat that no lead counts stays where it is."""
    rows = Rows(position, counted.any(0), fs, (FLAT_SECONDS + TAPER_SECONDS,) * 2)
    distance = jnp.abs(rows.seconds - rows.fraction[:, None] / fs)
    taper = jnp.cos(np.pi / 2 * jnp.clip((distance - FLAT_SECONDS) / TAPER_SECONDS, 0, 1)) ** 2
    pieces = for_each(rows.slice)(signals)
    pieces -= (pieces * taper).sum(-1, keepdims=True) / taper.sum(-1, keepdims=True)
    turns = np.fft.rfftfreq(rows.seconds.size)[:-1]
    turns = turns[turns * fs <= HIGHEST_HERTZ]
    spectra, omega = rfft(taper * pieces)[..., : turns.size], 2 * np.pi * turns

    count = nonzero(counted.sum(-1))[:, None, None]
    weight, delay = counted[..., None] / count, jnp.zeros_like(position)
    for _ in range(STEPS):
        X = spectra * phasors((rows.fraction + delay)[:, None] * turns)
        M = (weight * X).sum(1, keepdims=True)
        power = _power(M)
        N = (weight * _power(X - M)).sum(1, keepdims=True) + FLOOR * power.max(-1, keepdims=True)
        # Where the mean is no more than what is left of the noise, it says nothing of the timing.
        gain = weight * jnp.maximum(1 - 3 * N / nonzero(count * power), 0) / nonzero(N)
        slope = (gain * omega * (X.real * M.imag - X.imag * M.real)).sum((0, 2))
        curvature = (gain * omega**2 * power).sum((0, 2))
        delay += jnp.clip(slope / nonzero(curvature), -MAX_SECONDS * fs, MAX_SECONDS * fs)
    return position + delay


def _power(spectra: Array) -> Array:
    return spectra.real**2 + spectra.imag**2
