"""Rhythm features for each frame, which help the network tell atrial waves from motion noise.

They are the cues that a clinician uses. Atrial fibrillation has irregular RR intervals and no P
waves. A blocked P wave looks like the other P waves, and occurs when a beat is expected.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ecgjax.beats import peaks
from ecgjax.beats.cutting import Rows
from ecgjax.beats.phase import cumulative_beats
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.learned.gains import POWER_FLOOR, log_power

CONTEXT_SECONDS = 8  # the half-width of the local means of the RR intervals
P_SECONDS = (-0.29, -0.06)  # where the P wave is expected, relative to the R peak


def timing(rows: Rows, grid: Grid) -> Float[Array, "6 frames"]:
    """Return six features of the timing of the beats.

    They are the nearness of the previous beat and of the next, how overdue the next beat is, the
    local mean of the log RR interval, and two measures of the irregularity of the intervals.
    """
    since, _ = rows.intervals()
    known, interval = rows.used & (since < 3), jnp.log(jnp.maximum(since, 0.1))
    changes = jnp.stack([jnp.abs(interval - jnp.roll(interval, lag)) for lag in (1, 2, 3)])
    compared = known & jnp.roll(known, 1)
    distance = (rows.position[:, None] - rows.position) / (CONTEXT_SECONDS * rows.rate)
    closeness = 1 / (1 + distance**4)

    def local_mean(values: Array, where: Array) -> Array:
        return closeness @ (values * where) / (closeness @ where + 0.1)

    # One ectopic beat has little effect on a mean of logarithms. The second measure takes the
    # smallest change over lags of one to three beats, so bigeminy and trigeminy count as regular.
    measures = changes[0], changes.min(0)
    irregularity = [local_mean(jnp.log(x + 0.01) + 3, compared) for x in measures]
    of_beats = jnp.stack([local_mean(interval, known), *irregularity])

    time = jnp.arange(grid.core // FRAME)
    count = cumulative_beats(rows.position / FRAME, rows.used, time.size)
    positions = jnp.where(rows.used, rows.position / FRAME, 2 * time.size + 200)
    positions = jnp.pad(positions, 1, constant_values=(-200, 2 * time.size + 200))
    after, before = (
        x * FRAME / CORE_RATE for x in (time - positions[count], positions[count + 1] - time)
    )
    log_interval, *irregularity = of_beats[:, jnp.maximum(count - 1, 0)] * rows.used[0]
    overdue = jnp.clip(after / jnp.exp(log_interval) - 0.5, 0, 1.5)
    nearness = [3 / (1 + 4 * seconds) - 1 for seconds in (after, before)]
    return jnp.stack([*nearness, 2 * overdue, 2 * log_interval, *irregularity])


def p_waves(
    signal: Float[Array, " core"], residual: Complex[Array, " core_bins"], rows: Rows
) -> Float[Array, "3 frames"]:
    """Return three features of the mean P wave.

    They are its power, its signal-to-noise ratio across the beats, and its cross-correlation with
    `residual`, the spectrum of the signal minus its template. A blocked P wave shows in the last.
    """
    offsets = np.arange(*(round(seconds * CORE_RATE) for seconds in P_SECONDS))
    trends = np.linalg.qr(np.vander(offsets, 2))[0]
    smoothing = np.exp(-((offsets[:, None] - offsets) ** 2) / 4)
    projection = smoothing / smoothing.sum(0) @ (np.eye(offsets.size) - trends @ trends.T)
    waves = peaks.around(signal, rows.position, -int(offsets[0]), offsets.size) @ projection
    weight = rows.used / (rows.used.sum() + 1e-3)
    mean = weight @ waves
    power, variance = jnp.mean(mean**2), weight @ jnp.mean((waves - mean) ** 2, -1)

    frames = signal.size // FRAME
    centred = jnp.roll(jnp.pad(mean, (0, signal.size - mean.size)), -(mean.size // 2))
    product = (residual * rfft(centred).conj())[: frames // 2 + 1]
    match = irfft(product) / (FRAME * mean.size * (power + POWER_FLOOR))
    log_snr = log_power(power) - log_power(variance)
    return jnp.stack(jnp.broadcast_arrays(log_power(power), 2 * log_snr, 2 * jnp.tanh(match)))
