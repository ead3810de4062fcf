"""Lines in the spectrum, with their drift: mains hum and its harmonics, and any other lone tone.

They are measured between the QRS complexes and carried through them, so nothing rings as it does
after a notch filter.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid, segments
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import phasors, rfft, tables_of

GRIDS, TOLERANCE = (50, 60), 2.0  # Hz
MAX_HARMONICS, MAX_LONE = 3, 3
LOWEST_LONE = 12  # Hz; a slower line may be flutter
# A heart's harmonics, and flutter's, have neighbours within 7 Hz. A lone line has none.
CELL, NEAR, FAR, LONELY = 0.5, 1, 14, 3.5  # Hz; cells to each side; times the neighbours' power
BLOCK_SECONDS = 0.125
SMOOTHING_SECONDS = (0.2, 0.5, 1.2, 3.0)  # cross-validation picks one for each line
DRIFT = 2.5  # Hz to each side of a tone, as far as the shortest of those follows it
NEGLIGIBLE = 10**-2.7  # of the signal's power; hum below this is left alone


def interference(
    samples: Float[Array, " n"], quiet: Float[Array, " n"], has_beats: Bool[Array, ""], grid: Grid
) -> Float[Array, " n"]:
    """`samples` has a power of about one. `quiet` is 0 where missing or in a QRS, and else 1.

    Without beats only the mains goes: the lines may be those of a heart too fast to detect.
    """
    samples = samples * quiet
    cells = segments(_power(rfft(samples, grid.size)), round(CELL / grid.hertz[1]))
    # The amplitudes follow any small change of frequency, so the tones need no derivative.
    cells = lax.stop_gradient(cells)
    tones, wanted = _tones(cells, has_beats, grid)
    wanted &= tones < grid.true_fs / 2 - 1

    # Most recordings have too little power around the tones for any hum that matters.
    apart = tones[:, None] / grid.time_scale - grid.hertz[:: cells.shape[1]]
    around = (wanted[:, None] & (jnp.abs(apart) < DRIFT)).any(0)
    most = 2 * around @ cells.sum(-1) * grid.length / grid.size / nonzero(quiet.sum()) ** 2
    wanted &= most > NEGLIGIBLE / 2
    return if_needed(wanted, partial(_fitted, grid=grid), samples, quiet, tones, wanted)


def _fitted(
    samples: Float[Array, " n"],
    quiet: Float[Array, " n"],
    tones: Float[Array, " tones"],
    wanted: Bool[Array, " tones"],
    grid: Grid,
) -> Float[Array, " n"]:
    """The sum of the wanted tones, each with its own drift."""
    # A carrier is its phase at the start of a block times its turn within the block.
    fs, width = grid.true_fs, round(BLOCK_SECONDS * grid.fs)
    weight = segments(quiet, width).sum(-1)
    within = phasors(tones[:, None] / fs * np.arange(width))
    starts = phasors((tones[:, None] / fs * width % 1) * np.arange(weight.size))
    cosine, sine = jnp.stack([within.real, within.imag]) @ segments(samples, width).T
    amplitude = _track(2 * (cosine - 1j * sine) * starts.conj(), weight)
    amplitude *= wanted[:, None]
    power = _power(amplitude).sum(0) @ weight / nonzero(2 * weight.sum())
    amplitude *= 1 - (NEGLIGIBLE / jnp.maximum(power, NEGLIGIBLE)) ** 2  # so it fades in

    ramp = (np.arange(width) + 0.5) / width - 0.5
    level, slope = amplitude * starts, jnp.asarray(jnp.gradient(amplitude, axis=-1)) * starts
    parts = jnp.vstack([level.real, -level.imag, slope.real, -slope.imag])
    waves = jnp.vstack([within.real, within.imag, ramp * within.real, ramp * within.imag])
    return (parts.T @ waves).ravel()[: grid.length]


def _tones(cells: Float[Array, "cells bins"], has_beats: Array, grid: Grid) -> tuple[Array, Array]:
    """In Hz, and which of them to remove: the mains with its harmonics, and then the lone lines."""
    height, hertz = cells.max(-1), grid.hertz[:: cells.shape[1]]
    middle = (hertz + CELL / 2) * grid.time_scale
    near = (np.abs(middle[:, None] - GRIDS).min(-1) <= TOLERANCE) & (middle < grid.true_fs / 2 - 1)
    heights, lone = lax.top_k(height * _stands_alone(height) * (hertz >= LOWEST_LONE), MAX_LONE)
    cell = jnp.append((height * near).argmax(), lone)
    index = cell * cells.shape[1] + cells[cell].argmax(-1)
    found = _top(cells.ravel()[: grid.hertz.size], index) * grid.hertz[1] * grid.time_scale

    count = np.clip(int(grid.true_fs / 2 / (GRIDS[0] - TOLERANCE)), 1, MAX_HARMONICS)
    mains, is_lone = found[0] * np.arange(1, count + 1), (heights > 0) & has_beats
    is_mains = near.any() & ~(is_lone & (jnp.abs(mains[:, None] - found[1:]) < 3)).any(-1)
    return jnp.append(mains, found[1:]), jnp.append(is_mains, is_lone)


def _stands_alone(height: Float[Array, " cells"]) -> Bool[Array, " cells"]:
    beside = lax.reduce_window(height, 0.0, lax.max, (2 * NEAR + 1,), (1,), "SAME")
    far = lax.reduce_window(height, 0.0, lax.max, (FAR - NEAR,), (1,), [(FAR, FAR)])
    before, after = far[: height.size], far[-height.size :]
    return (height >= beside) & (height > LONELY * jnp.maximum(before, after))


def _top(power: Float[Array, " bins"], index: Int[Array, " lines"]) -> Float[Array, " lines"]:
    """A peak's place between the bins, by a parabola."""
    left, middle, right = power.take(index + np.arange(-1, 2)[:, None], mode="clip") ** 0.25
    return index + jnp.clip((right - left) / nonzero(2 * (2 * middle - left - right)), -0.5, 0.5)


def _power(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _track(
    sums: Complex[Array, "tones blocks"], weight: Float[Array, " blocks"]
) -> Complex[Array, "tones blocks"]:
    """Each tone's slowly changing amplitude, or zero if it does not stand out of the noise."""
    xp = tables_of(weight.size**2 * len(SMOOTHING_SECONDS))
    apart = (xp.arange(weight.size)[:, None] - np.arange(weight.size)) * BLOCK_SECONDS
    kernels = xp.exp(-xp.minimum((apart[:, None] / np.c_[[*SMOOTHING_SECONDS]]) ** 2, 40) / 2)
    smoothed = jnp.einsum("bsa,rb->sra", kernels, jnp.vstack([weight, sums.real, sums.imag]))
    mass, (real, imaginary) = smoothed[:, :1], jnp.split(smoothed[:, 1:], 2, axis=1)
    total = real + 1j * imaginary
    # How well each block is foretold by the others, against how well zero foretells it.
    foretold = (total - sums) * (1 / (mass - weight + 1e-3 * weight.max() + 1e-9))
    error = _power(sums - weight * foretold).sum(-1)
    explained = 1 - error.min(0) / nonzero(_power(sums).sum(-1))
    best = jnp.take_along_axis(total * (1 / nonzero(mass)), error.argmin(0)[None, :, None], 0)[0]
    return best * jnp.clip(explained / 0.1 - 0.5, 0, 1)[:, None]
