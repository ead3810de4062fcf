"""A Kalman update across the leads of one heart.

Many leads see few dimensions of the heart, so each lead is foretold by the others. Errors that
are independent between the leads lie mostly outside those dimensions, and shrink.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.bands import responses
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.linear import solve

EDGES = ((0.6, 1.4), (2, 4), (6, 11), (17, 26))  # Hz; each band has its own dimensions
LEFT_BY_AVERAGING = 0.05  # about this share of the noise outlasts an average of a window's beats

Leads = Float[Array, "leads n"]
Valid = Bool[Array, "leads n"]
Bands = Float[Array, "bands leads n"]


def for_second_pass(measured: Leads, estimates: Leads, valid: Valid, grid: Grid) -> Leads:
    """The measurement, less only what lies where not even an average of beats would find signal."""
    raw, clean = _bands(measured, valid, grid), _bands(estimates, valid, grid)
    return measured - _noise_in(raw, clean, LEFT_BY_AVERAGING * ((raw - clean) ** 2).sum(-1))


def combine(estimates: Leads, variances: Leads, valid: Valid, grid: Grid) -> Leads:
    bands = _bands(estimates, valid, grid)
    errors = jnp.sum(variances, -1, where=_together(valid)) / len(bands)
    return estimates - _noise_in(bands, bands, jnp.broadcast_to(errors, bands.shape[:2]))


def _together(valid: Valid) -> Valid:
    """Where no lead has a gap; a lead that is missing throughout does not count."""
    live = valid.any(-1, keepdims=True)
    return (valid | ~live).all(0) & live


def _bands(signals: Leads, valid: Valid, grid: Grid) -> Bands:
    spectra = jnp.fft.rfft(jnp.where(valid, signals, 0), grid.size)
    bands = jnp.fft.irfft(spectra * responses(grid.hertz, EDGES)[:, None])[..., : grid.length]
    return jnp.where(_together(valid), bands, 0)


def _noise_in(x: Bands, signal: Bands, noise: Float[Array, "bands leads"]) -> Leads:
    """Σ_bands R (C + R)⁻¹ x, with C from `signal` and a diagonal R, both as sums of squares."""
    # The floor keeps C + R invertible in float32 where leads are sums of each other.
    deviation = jnp.sqrt(nonzero(noise + 1e-5 * (signal**2).sum(-1)))[..., None]
    white = signal / deviation
    identity = jnp.eye(x.shape[1])
    share = jax.vmap(solve, (0, None))(white @ white.mT + identity, identity)
    return (deviation * (share @ (x / deviation))).sum(0)
