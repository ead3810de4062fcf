"""Estimation of spectral lines: mains interference, its harmonics, and other isolated tones.

Each tone has a slowly drifting amplitude and phase. These are measured between the QRS complexes
and interpolated across them, so subtracting the tone causes none of the ringing of a notch filter.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid, segments
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import phasors, rfft, table_module

MAINS_HERTZ = (50, 60)
MAINS_TOLERANCE = 2.0  # Hz by which the mains frequency may differ from those
MAX_HARMONICS = 3  # the mains harmonics that are removed, counting the fundamental
MAX_ISOLATED = 3  # other tones that are removed
LOWEST_ISOLATED = 12  # Hz; a line at a lower frequency may be flutter
CELL_HERTZ = 0.5  # the spectrum is searched in cells of this width
# The harmonics of the heart rate and of flutter are less than 7 Hz apart. So a line is isolated,
# and not from the heart, if its power is ISOLATION_RATIO times that of every cell that is more than
# NEAR_CELLS and at most FAR_CELLS (7 Hz) away.
NEAR_CELLS, FAR_CELLS, ISOLATION_RATIO = 1, 14, 3.5
BLOCK_SECONDS = 0.125  # the tones are demodulated in blocks of this length
# Standard deviations of the Gaussians that smooth a tone's amplitude. Cross-validation picks one.
SMOOTHING_SECONDS = (0.2, 0.5, 1.2, 3.0)
DRIFT_HERTZ = 2.5  # the largest frequency offset that the shortest smoothing can follow
NEGLIGIBLE_POWER = 10**-2.7  # relative to the signal (-27 dB); weaker interference is not removed


def interference(
    samples: Float[Array, " n"], mask: Float[Array, " n"], has_beats: Bool[Array, ""], grid: Grid
) -> Float[Array, " n"]:
    """Return the sum of the interfering tones in one lead.

    `samples` has a power of about one. `mask` is 0 in gaps and QRS complexes, and 1 elsewhere.

    If no beats were found, only mains interference is estimated, because other lines could be the
    harmonics of a heart that is too fast for the detector.
    """
    samples = samples * mask
    cells = segments(_power(rfft(samples, grid.size)), round(CELL_HERTZ / grid.hertz[1]))
    # The complex amplitudes absorb a small change of frequency, so the frequencies need no
    # gradient.
    cells = lax.stop_gradient(cells)
    tones, wanted = _find_tones(cells, has_beats, grid)
    wanted &= tones < grid.true_fs / 2 - 1

    # Skip the fit if all the power near the tones is negligible, as it is in most recordings.
    distance = tones[:, None] / grid.time_scale - grid.hertz[:: cells.shape[1]]
    near_tone = (wanted[:, None] & (jnp.abs(distance) < DRIFT_HERTZ)).any(0)
    near_power = 2 * near_tone @ cells.sum(-1)
    power_bound = near_power * grid.length / grid.size / nonzero(mask.sum()) ** 2
    wanted &= power_bound > NEGLIGIBLE_POWER / 2
    return if_needed(wanted, partial(_fit_tones, grid=grid), samples, mask, tones, wanted)


def _fit_tones(
    samples: Float[Array, " n"],
    mask: Float[Array, " n"],
    tones: Float[Array, " tones"],
    wanted: Bool[Array, " tones"],
    grid: Grid,
) -> Float[Array, " n"]:
    """Demodulate the wanted tones, smooth their amplitudes, and return the remodulated sum."""
    # Factor each carrier into its phasor at the start of a block and its rotation within the block,
    # so that demodulation is one matrix product.
    fs, width = grid.true_fs, round(BLOCK_SECONDS * grid.fs)
    weight = segments(mask, width).sum(-1)
    within = phasors(tones[:, None] / fs * np.arange(width))
    starts = phasors((tones[:, None] / fs * width % 1) * np.arange(weight.size))
    cosine, sine = jnp.stack([within.real, within.imag]) @ segments(samples, width).T
    amplitude = _smooth_amplitudes(2 * (cosine - 1j * sine) * starts.conj(), weight)
    amplitude *= wanted[:, None]
    power = _power(amplitude).sum(0) @ weight / nonzero(2 * weight.sum())
    # Fade the tones in above the threshold, so that the output is continuous in the input.
    amplitude *= 1 - (NEGLIGIBLE_POWER / jnp.maximum(power, NEGLIGIBLE_POWER)) ** 2

    # Modulate again, with an amplitude that changes linearly within each block.
    ramp = (np.arange(width) + 0.5) / width - 0.5
    level, slope = amplitude * starts, jnp.asarray(jnp.gradient(amplitude, axis=-1)) * starts
    parts = jnp.vstack([level.real, -level.imag, slope.real, -slope.imag])
    waves = jnp.vstack([within.real, within.imag, ramp * within.real, ramp * within.imag])
    return (parts.T @ waves).ravel()[: grid.length]


def _find_tones(
    cells: Float[Array, "cells bins"], has_beats: Array, grid: Grid
) -> tuple[Array, Array]:
    """Return the frequencies of the candidate tones in Hz, and which of them to remove.

    The mains frequency and its harmonics come first, and the isolated lines follow.
    """
    height, hertz = cells.max(-1), grid.hertz[:: cells.shape[1]]
    middle = (hertz + CELL_HERTZ / 2) * grid.time_scale
    from_mains = np.abs(middle[:, None] - MAINS_HERTZ).min(-1)
    near_mains = (from_mains <= MAINS_TOLERANCE) & (middle < grid.true_fs / 2 - 1)
    candidates = height * _is_isolated(height) * (hertz >= LOWEST_ISOLATED)
    heights, isolated = lax.top_k(candidates, MAX_ISOLATED)
    cell = jnp.append((height * near_mains).argmax(), isolated)
    index = cell * cells.shape[1] + cells[cell].argmax(-1)
    peak_bins = _interpolated_peak(cells.ravel()[: grid.hertz.size], index)
    found = peak_bins * grid.hertz[1] * grid.time_scale

    count = np.clip(int(grid.true_fs / 2 / (MAINS_HERTZ[0] - MAINS_TOLERANCE)), 1, MAX_HARMONICS)
    mains, is_isolated = found[0] * np.arange(1, count + 1), (heights > 0) & has_beats
    # A harmonic that was also found as an isolated line must not be removed twice.
    is_duplicate = (is_isolated & (jnp.abs(mains[:, None] - found[1:]) < 3)).any(-1)
    is_mains = near_mains.any() & ~is_duplicate
    return jnp.append(mains, found[1:]), jnp.append(is_mains, is_isolated)


def _is_isolated(height: Float[Array, " cells"]) -> Bool[Array, " cells"]:
    beside = lax.reduce_window(height, 0.0, lax.max, (2 * NEAR_CELLS + 1,), (1,), "SAME")
    width, padding = FAR_CELLS - NEAR_CELLS, [(FAR_CELLS, FAR_CELLS)]
    far = lax.reduce_window(height, 0.0, lax.max, (width,), (1,), padding)
    before, after = far[: height.size], far[-height.size :]
    return (height >= beside) & (height > ISOLATION_RATIO * jnp.maximum(before, after))


def _interpolated_peak(
    power: Float[Array, " bins"], index: Int[Array, " lines"]
) -> Float[Array, " lines"]:
    """Return the position of each peak in fractional bins, by parabolic interpolation."""
    left, middle, right = power.take(index + np.arange(-1, 2)[:, None], mode="clip") ** 0.25
    return index + jnp.clip((right - left) / nonzero(2 * (2 * middle - left - right)), -0.5, 0.5)


def _power(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _smooth_amplitudes(
    sums: Complex[Array, "tones blocks"], weight: Float[Array, " blocks"]
) -> Complex[Array, "tones blocks"]:
    """Return each tone's smoothed complex amplitude, or zero if the tone is not above the noise."""
    xp = table_module(weight.size**2 * len(SMOOTHING_SECONDS))
    lag = (xp.arange(weight.size)[:, None] - np.arange(weight.size)) * BLOCK_SECONDS
    kernels = xp.exp(-xp.minimum((lag[:, None] / np.c_[[*SMOOTHING_SECONDS]]) ** 2, 40) / 2)
    smoothed = jnp.einsum("bsa,rb->sra", kernels, jnp.vstack([weight, sums.real, sums.imag]))
    mass, (real, imaginary) = smoothed[:, :1], jnp.split(smoothed[:, 1:], 2, axis=1)
    total = real + 1j * imaginary
    # Leave-one-out cross-validation: predict each block from the others, and compare the error with
    # that of predicting zero.
    predicted = (total - sums) * (1 / (mass - weight + 1e-3 * weight.max() + 1e-9))
    error = _power(sums - weight * predicted).sum(-1)
    explained = 1 - error.min(0) / nonzero(_power(sums).sum(-1))
    best = jnp.take_along_axis(total * (1 / nonzero(mass)), error.argmin(0)[None, :, None], 0)[0]
    return best * jnp.clip(explained / 0.1 - 0.5, 0, 1)[:, None]
