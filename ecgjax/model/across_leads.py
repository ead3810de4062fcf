"""A Kalman update across the leads of one heart.

Many leads see few dimensions of the heart, so each lead is foretold by the others. Errors that
are independent between the leads lie mostly outside those dimensions, and shrink.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.bands import mixed_by_band, responses, support
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.linear import solve

EDGES = ((0.6, 1.4), (2, 4), (6, 11), (17, 26))  # Hz; each band has its own dimensions
INDEPENDENT = 0.5  # the share of each lead's error that is taken to be its own

Leads = Float[Array, "leads n"]


def combine(estimates: Leads, variances: Leads, valid: Bool[Array, "leads n"], grid: Grid) -> Leads:
    """x − Σ_bands R (C + R)⁻¹ x, with C from x itself and a diagonal R, both as sums of squares."""
    # Where no lead has a gap; a lead that is missing throughout does not count.
    live = valid.any(-1, keepdims=True)
    together = (valid | ~live).all(0) & live
    spectra = jnp.fft.rfft(jnp.where(together, estimates, 0), grid.size)
    shapes = responses(grid.hertz, EDGES)
    noise = INDEPENDENT * jnp.sum(variances, -1, where=together) / len(shapes)
    spans = [support(shape) for shape in shapes]
    parts = jnp.stack([spectra.real, spectra.imag])
    bands = [parts[..., span] * shape[span] for shape, span in zip(shapes, spans, strict=True)]
    parseval = np.r_[1, np.full(grid.hertz.size - 2, 2), 1] / grid.size
    covariances = jnp.stack(
        [(x * parseval[span] @ x.mT).sum(0) for x, span in zip(bands, spans, strict=True)]
    )
    shares = jax.vmap(_noise_share, (0, None))(covariances, noise)
    errors = jnp.fft.irfft(lax.complex(*mixed_by_band(shares, parts, shapes)))[:, : grid.length]
    return estimates - jnp.where(together, errors, 0)


def _noise_share(C: Float[Array, "leads leads"], R: Float[Array, " leads"]) -> Array:
    # The floor keeps C + R invertible in float32 where leads are sums of each other.
    deviation = jnp.sqrt(nonzero(R + 1e-5 * C.diagonal()))
    identity = np.eye(len(C), dtype=C.dtype)
    inverse = solve(C / jnp.outer(deviation, deviation) + identity, jnp.asarray(identity))
    return deviation[:, None] * inverse / deviation
