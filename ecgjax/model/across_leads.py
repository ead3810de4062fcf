"""A last Kalman update across the leads of one heart.

Many leads see few dimensions of the heart, so each lead's estimate is foretold by the others.
Errors that are independent between the leads lie outside those dimensions, and shrink.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.bands import responses
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid

EDGES = ((0.6, 1.4), (2, 4), (6, 11), (17, 26))  # Hz; each band has its own dimensions

Leads = Float[Array, "leads n"]


def combine(signals: Leads, variances: Leads, valid: Bool[Array, "leads n"], grid: Grid) -> Leads:
    """x − R C⁻¹ x in each band: C is the covariance of the estimates, R of their errors."""
    live = valid.any(-1, keepdims=True)
    together = (valid | ~live).all(0) & live
    count = nonzero(together.sum(-1))
    spectra = jnp.fft.rfft(jnp.where(valid, signals, 0), grid.size)
    bands = jnp.fft.irfft(spectra * responses(grid.hertz, EDGES)[:, None])[..., : grid.length]
    bands = jnp.where(together, bands, 0)
    errors = jnp.sum(variances, -1, where=together) / count / len(bands) + 1e-12

    # In units of the errors, C is the identity where it holds nothing but error.
    white = bands / jnp.sqrt(errors)[..., None]
    covariance = white @ white.mT / count.max()
    # (C + I)(C² + I)⁻¹ is C⁻¹ where there is signal, and near one where C comes out too small.
    shrink = ((1 + 1j) * jnp.linalg.inv(covariance + 1j * np.eye(len(signals)))).real
    return signals - (jnp.sqrt(errors)[..., None] * (shrink @ white)).sum(0)
