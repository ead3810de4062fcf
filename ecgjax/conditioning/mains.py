"""Mains hum at 50 or 60 Hz, with its drift and harmonics.

The hum is measured between the QRS complexes and carried through them, so nothing rings as it
does after a notch filter.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid, blocks

GRIDS, TOLERANCE = (50, 60), 2.0  # Hz
MOST_HARMONICS = 5
BLOCK_SECONDS = 0.125
SMOOTHING_SECONDS = (0.2, 0.5, 1.2, 3.0)  # cross-validation picks one for each harmonic
NEGLIGIBLE = 10**-2.7  # of the signal's power; hum below this is left alone


def hum(samples: Float[Array, " n"], quiet: Float[Array, " n"], grid: Grid) -> Float[Array, " n"]:
    """`samples` has a power of about one. `quiet` is 0 where missing or in a QRS, and else 1."""
    fs, hertz = grid.true_fs, grid.hertz * grid.tempo
    near = np.abs(hertz[:, None] - GRIDS).min(-1) <= TOLERANCE
    candidates = np.flatnonzero(near & (hertz < fs / 2 - 1))
    if not candidates.size:
        return jnp.zeros_like(samples)
    spectrum = jnp.fft.rfft(samples * quiet, grid.size)[candidates]
    base = jnp.asarray(hertz[candidates])[jnp.argmax(spectrum.real**2 + spectrum.imag**2)]
    tones = base * np.arange(1, min(int(fs / 2 / (GRIDS[0] - TOLERANCE)), MOST_HARMONICS) + 1)

    # A carrier is its phase at the start of a block times its turn within the block.
    width = round(BLOCK_SECONDS * grid.fs)
    weight = blocks(quiet, width).sum(-1)
    within = _carrier(tones[:, None] / fs * np.arange(width))
    starts = _carrier((tones[:, None] / fs * width % 1) * np.arange(weight.size))
    cosine, sine = jnp.stack([within.real, within.imag]) @ blocks(samples * quiet, width).T
    amplitude = _track(2 * (cosine - 1j * sine) * starts.conj(), weight)
    amplitude *= tones[:, None] < fs / 2 - 1
    power = (jnp.abs(amplitude) ** 2).sum(0) @ weight / nonzero(2 * weight.sum())
    amplitude *= jnp.maximum(1 - NEGLIGIBLE / nonzero(power), 0)  # no jump as the hum fades in

    ramp = (np.arange(width) + 0.5) / width - 0.5
    level, slope = amplitude * starts, jnp.asarray(jnp.gradient(amplitude, axis=-1)) * starts
    parts = jnp.vstack([level.real, -level.imag, slope.real, -slope.imag])
    waves = jnp.vstack([within.real, within.imag, ramp * within.real, ramp * within.imag])
    return (parts.T @ waves).ravel()[: grid.length]


def _carrier(cycles: Array) -> Array:
    return jnp.exp(2j * np.pi * (cycles % 1))


def _track(
    sums: Complex[Array, "tones blocks"], weight: Float[Array, " blocks"]
) -> Complex[Array, "tones blocks"]:
    """Each tone's slowly changing amplitude, or zero if it does not stand out of the noise."""
    apart = (jnp.arange(weight.size)[:, None] - np.arange(weight.size)) * BLOCK_SECONDS
    kernels = jnp.exp(-jnp.minimum((apart[:, None] / np.c_[[*SMOOTHING_SECONDS]]) ** 2, 40) / 2)
    smoothed = jnp.einsum("bsa,rb->sra", kernels, jnp.vstack([weight, sums.real, sums.imag]))
    mass, (real, imaginary) = smoothed[:, :1], jnp.split(smoothed[:, 1:], 2, axis=1)
    total = real + 1j * imaginary
    # How well each block is foretold by the others, against how well zero foretells it.
    foretold = (total - sums) * (1 / (mass - weight + 1e-3 * weight.max() + 1e-9))
    error = (jnp.abs(sums - weight * foretold) ** 2).sum(-1)
    explained = 1 - error.min(0) / nonzero((jnp.abs(sums) ** 2).sum(-1))
    best = jnp.take_along_axis(total * (1 / nonzero(mass)), error.argmin(0)[None, :, None], 0)[0]
    return best * jnp.clip(explained / 0.1 - 0.5, 0, 1)[:, None]
