"""Lines in the spectrum, with their drift: mains hum and its harmonics, and any other lone tone.

They are measured between the QRS complexes and carried through them, so nothing rings as it does
after a notch filter.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid, blocks, neighbours
from ecgjax.execution.vectors import phasors, tables_of

GRIDS, TOLERANCE = (50, 60), 2.0  # Hz
MOST_HARMONICS, MOST_LONE = 3, 3
LOWEST_LONE = 12  # Hz; a slower line may be flutter
# A heart's harmonics, and flutter's, have neighbours within 7 Hz. A lone line has none.
CELL, NEAR, FAR, LONELY = 0.5, 1, 14, 3.5  # Hz; cells to each side; times the neighbours' power
BLOCK_SECONDS = 0.125
SMOOTHING_SECONDS = (0.2, 0.5, 1.2, 3.0)  # cross-validation picks one for each line
NEGLIGIBLE = 10**-2.7  # of the signal's power; hum below this is left alone


def hum(
    samples: Float[Array, " n"], quiet: Float[Array, " n"], has_beats: Bool[Array, ""], grid: Grid
) -> Float[Array, " n"]:
    """`samples` has a power of about one. `quiet` is 0 where missing or in a QRS, and else 1.

    Without beats only the mains goes: the lines may be those of a heart too fast to detect.
    """
    fs, samples = grid.true_fs, samples * quiet
    power = _power(jnp.fft.rfft(samples, grid.size))
    lone, is_lone = _lone_lines(power, grid)
    is_lone &= has_beats
    mains, is_mains = _mains(power, grid)
    is_mains &= ~(is_lone & (jnp.abs(mains[:, None] - lone) < 3)).any(-1)
    tones, wanted = jnp.append(mains, lone), jnp.append(is_mains, is_lone)

    # A carrier is its phase at the start of a block times its turn within the block.
    width = round(BLOCK_SECONDS * grid.fs)
    weight = blocks(quiet, width).sum(-1)
    within = phasors(tones[:, None] / fs * np.arange(width))
    starts = phasors((tones[:, None] / fs * width % 1) * np.arange(weight.size))
    cosine, sine = jnp.stack([within.real, within.imag]) @ blocks(samples, width).T
    amplitude = _track(2 * (cosine - 1j * sine) * starts.conj(), weight)
    amplitude *= (wanted & (tones < fs / 2 - 1))[:, None]
    power = _power(amplitude).sum(0) @ weight / nonzero(2 * weight.sum())
    amplitude *= jnp.maximum(1 - (NEGLIGIBLE / nonzero(power)) ** 2, 0)  # so it fades in

    ramp = (np.arange(width) + 0.5) / width - 0.5
    level, slope = amplitude * starts, jnp.asarray(jnp.gradient(amplitude, axis=-1)) * starts
    parts = jnp.vstack([level.real, -level.imag, slope.real, -slope.imag])
    waves = jnp.vstack([within.real, within.imag, ramp * within.real, ramp * within.imag])
    return (parts.T @ waves).ravel()[: grid.length]


def _mains(power: Float[Array, " bins"], grid: Grid) -> tuple[Array, Array]:
    """The strongest line near 50 or 60 Hz and its harmonics, and whether the rate can hold it."""
    hertz = grid.hertz * grid.tempo
    near = (np.abs(hertz[:, None] - GRIDS).min(-1) <= TOLERANCE) & (hertz < grid.true_fs / 2 - 1)
    candidates = np.flatnonzero(near) if near.any() else np.zeros(1, int)
    base = _top(power, jnp.asarray(candidates)[power[candidates].argmax()]) * hertz[1]
    count = np.clip(int(grid.true_fs / 2 / (GRIDS[0] - TOLERANCE)), 1, MOST_HARMONICS)
    return base * np.arange(1, count + 1), jnp.full(count, near.any())


def _lone_lines(power: Float[Array, " bins"], grid: Grid) -> tuple[Array, Array]:
    """The strongest lines that stand alone, in Hz, and which of them do."""
    cells = blocks(power, round(CELL / grid.hertz[1]))
    height, offsets = cells.max(-1), np.abs(np.arange(-FAR, FAR + 1))
    factors = np.select([offsets > NEAR, offsets > 0], [LONELY, 1], 0)
    stands_out = height > (neighbours(height, FAR) * factors[:, None]).max(0)
    left = height * stands_out * (grid.hertz[:: cells.shape[1]] >= LOWEST_LONE)
    tops, found = [], []
    for _ in range(MOST_LONE):
        cell = left.argmax()
        tops.append(cell * cells.shape[1] + cells[cell].argmax())
        found.append(left.max() > 0)
        left *= jnp.arange(left.size) != cell
    return _top(power, jnp.stack(tops)) * grid.hertz[1] * grid.tempo, jnp.stack(found)


def _top(power: Float[Array, " bins"], index: Array) -> Array:
    """A peak's place between the bins, by a parabola."""
    left, middle, right = (power.take(index + k, mode="clip") ** 0.25 for k in (-1, 0, 1))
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
