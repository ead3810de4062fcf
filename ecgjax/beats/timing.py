"""Precise beat times at the signal's own sampling rate, for heart rate variability.

The detector aligns the beats at 128 Hz, which loses too much of a narrow QRS. This module aligns
each beat's spectrum X with the mean spectrum M by maximum likelihood, in all leads at once. If N is
the variance of X across beats, one Gauss-Newton step gives the delay

    τ = Σ ω Im(X* M) / N  /  Σ ω² |M|² / N
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.arrays import for_each
from ecgjax.execution.vectors import phasors, rfft

# The analysis window is flat for this long to each side of the R peak, and then tapers to zero.
FLAT_SECONDS, TAPER_SECONDS = 0.05, 0.03
HIGHEST_HERTZ = 150  # higher frequencies are not used
MAX_STEP_SECONDS = 0.003  # the most that one step may move a beat
STEPS = 2  # of Gauss-Newton
NOISE_FLOOR = 1e-4  # added to N, as a fraction of the peak of the mean beat's power spectrum


def refined(
    signals: Float[Array, "leads n"],
    position: Float[Array, " slots"],
    counted: Bool[Array, "leads slots"],
    fs: float,
) -> Float[Array, " slots"]:
    """Return the refined positions of the beats, in fractional samples.

    `counted` says which beats to use in each lead. A beat that no lead uses keeps its position.
    """
    rows = Rows(position, counted.any(0), fs, (FLAT_SECONDS + TAPER_SECONDS,) * 2)
    distance = jnp.abs(rows.seconds - rows.fraction[:, None] / fs)
    taper = jnp.cos(np.pi / 2 * jnp.clip((distance - FLAT_SECONDS) / TAPER_SECONDS, 0, 1)) ** 2
    pieces = for_each(rows.slice)(signals)
    pieces -= (pieces * taper).sum(-1, keepdims=True) / taper.sum(-1, keepdims=True)
    frequency = np.fft.rfftfreq(rows.seconds.size)[:-1]
    frequency = frequency[frequency * fs <= HIGHEST_HERTZ]
    spectra, omega = rfft(taper * pieces)[..., : frequency.size], 2 * np.pi * frequency

    count = nonzero(counted.sum(-1))[:, None, None]
    weight, delay = counted[..., None] / count, jnp.zeros_like(position)
    for _ in range(STEPS):
        X = spectra * phasors((rows.fraction + delay)[:, None] * frequency)
        M = (weight * X).sum(1, keepdims=True)
        power = _power(M)
        floor = NOISE_FLOOR * power.max(-1, keepdims=True)
        N = (weight * _power(X - M)).sum(1, keepdims=True) + floor
        # A Wiener-like gain excludes the frequencies at which the mean is not clearly above its own
        # noise, N / count. They carry no information about the timing.
        gain = weight * jnp.maximum(1 - 3 * N / nonzero(count * power), 0) / nonzero(N)
        slope = (gain * omega * (X.real * M.imag - X.imag * M.real)).sum((0, 2))
        curvature = (gain * omega**2 * power).sum((0, 2))
        delay += jnp.clip(slope / nonzero(curvature), -MAX_STEP_SECONDS * fs, MAX_STEP_SECONDS * fs)
    return position + delay


def _power(spectra: Array) -> Array:
    return spectra.real**2 + spectra.imag**2
