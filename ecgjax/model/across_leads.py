"""A Kalman update across the leads of one heart.

Many leads see few dimensions of the heart, so each lead is foretold by the others. Errors that
are independent between the leads lie mostly outside those dimensions, and shrink.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.conditioning.bands import mixed_by_band, responses, support
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import FRAME, Grid
from ecgjax.execution.linear import solve
from ecgjax.execution.vectors import irfft, rfft

EDGES = ((0.6, 1.4), (2, 4), (6, 11), (17, 26))  # Hz; each band has its own dimensions
INDEPENDENT = 0.5  # the share of each lead's error that is taken to be its own

Spectra = Complex[Array, "leads core_bins"]


def combine(
    estimates: Spectra,
    variances: Float[Array, "leads frames"],
    present: Bool[Array, "leads frames"],
    grid: Grid,
) -> Spectra:
    """x − Σ_bands R (C + R)⁻¹ x, with C from x itself and a diagonal R, both as sums of squares."""
    # Where no lead has a gap; a lead that is missing throughout does not count.
    live = present.any(-1, keepdims=True)
    together = (present | ~live).all(0) & live
    shapes, mask = responses(grid.core_hertz, EDGES), jnp.repeat(together, FRAME, -1)
    noise = INDEPENDENT * FRAME * jnp.sum(variances, -1, where=together) / len(shapes)
    spectra = rfft(mask * irfft(estimates))
    parts = jnp.stack([spectra.real, spectra.imag])
    parseval = np.r_[1, np.full(grid.core_hertz.size - 2, 2), 1] / grid.core

    def covariance(shape: np.ndarray) -> Array:
        band = jnp.hstack([*parts[..., support(shape)] * (shape * parseval**0.5)[support(shape)]])
        return band @ band.T

    shares = jax.vmap(_noise_share, (0, None))(jnp.stack([*map(covariance, shapes)]), noise)
    errors = irfft(mixed_by_band(shares, spectra, shapes))
    return estimates - rfft(mask * errors)


def _noise_share(C: Float[Array, "leads leads"], R: Float[Array, " leads"]) -> Array:
    # The floor keeps C + R invertible in float32 where leads are sums of each other.
    deviation = jnp.sqrt(nonzero(R + 1e-5 * C.diagonal()))
    identity = np.eye(len(C), dtype=C.dtype)
    inverse = solve(C / jnp.outer(deviation, deviation) + identity, jnp.asarray(identity))
    return deviation[:, None] * inverse / deviation
