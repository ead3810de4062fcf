"""The low-pass filter that `beat-kf`, `gaussians` and the LMS methods use away from any beat."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ecgjax.conditioning.gaps import bridge
from ecgjax.conditioning.grid import Grid, lowpass
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.methods.base import Window

CUTOFF = 30  # Hz


def spectra(window: Window, grid: Grid) -> Array:
    return rfft(jax.vmap(lambda x, valid: bridge(x, valid, grid))(*window[:2]))


def filtered(spectra: Array, response: np.ndarray, grid: Grid) -> Float[Array, "leads n"]:
    return irfft(spectra * response)[:, : grid.length]


def smoothed(spectra: Array, grid: Grid) -> Float[Array, "leads n"]:
    return filtered(spectra, lowpass(grid.hertz, CUTOFF, 4), grid)
