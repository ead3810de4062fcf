"""What a clinician goes by to tell atrial waves from motion, frame by frame.

Fibrillation comes with irregular intervals and no P wave. A blocked P wave looks like the others,
and comes when a beat is due.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ecgjax.beats import peaks
from ecgjax.beats.cutting import Rows
from ecgjax.beats.phase import beats_so_far
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.learned.gains import FLOOR, log_power

CONTEXT_SECONDS = 8
P_SECONDS = (-0.29, -0.06)  # from the R peak


def timing(rows: Rows, grid: Grid) -> Float[Array, "6 frames"]:
    """The time from and to a beat, how late the next is, the rate, and how uneven it is, twice."""
    since, _ = rows.intervals()
    known, interval = rows.used & (since < 3), jnp.log(jnp.maximum(since, 0.1))
    changes = jnp.stack([jnp.abs(interval - jnp.roll(interval, lag)) for lag in (1, 2, 3)])
    compared = known & jnp.roll(known, 1)
    apart = (rows.position[:, None] - rows.position) / (CONTEXT_SECONDS * rows.rate)
    near = 1 / (1 + apart**4)

    def around(values: Array, where: Array) -> Array:
        return near @ (values * where) / (near @ where + 0.1)

    # A mean of logarithms is not moved far by one ectopic beat, and the least of three changes
    # not by bigeminy or trigeminy.
    uneven = [around(jnp.log(x + 0.01) + 3, compared) for x in (changes[0], changes.min(0))]
    of_beats = jnp.stack([around(interval, known), *uneven])

    time = jnp.arange(grid.core // FRAME)
    count = beats_so_far(rows.position / FRAME, rows.used, time.size)
    places = jnp.where(rows.used, rows.position / FRAME, 2 * time.size + 200)
    places = jnp.pad(places, 1, constant_values=(-200, 2 * time.size + 200))
    after, before = (
        x * FRAME / CORE_RATE for x in (time - places[count], places[count + 1] - time)
    )
    usual, *uneven = of_beats[:, jnp.maximum(count - 1, 0)] * rows.used[0]
    late = jnp.clip(after / jnp.exp(usual) - 0.5, 0, 1.5)
    nearness = [3 / (1 + 4 * seconds) - 1 for seconds in (after, before)]
    return jnp.stack([*nearness, 2 * late, 2 * usual, *uneven])


def p_waves(
    signal: Float[Array, " core"], rest: Complex[Array, " core_bins"], rows: Rows
) -> Float[Array, "3 frames"]:
    """The mean P wave's size and how sure it is, and its match with what the templates leave."""
    offsets = np.arange(*(round(seconds * CORE_RATE) for seconds in P_SECONDS))
    lines = np.linalg.qr(np.vander(offsets, 2))[0]
    smoothing = np.exp(-((offsets[:, None] - offsets) ** 2) / 4)
    view = smoothing / smoothing.sum(0) @ (np.eye(offsets.size) - lines @ lines.T)
    waves = peaks.around(signal, rows.position, -offsets[0], offsets.size) @ view
    weight = rows.used / (rows.used.sum() + 1e-3)
    mean = weight @ waves
    size, scatter = jnp.mean(mean**2), weight @ jnp.mean((waves - mean) ** 2, -1)

    frames = signal.size // FRAME
    centred = jnp.roll(jnp.pad(mean, (0, signal.size - mean.size)), -(mean.size // 2))
    product = (rest * rfft(centred).conj())[: frames // 2 + 1]
    match = irfft(product) / (FRAME * mean.size * (size + FLOOR))
    sureness = log_power(size) - log_power(scatter)
    return jnp.stack(jnp.broadcast_arrays(log_power(size), 2 * sureness, 2 * jnp.tanh(match)))
