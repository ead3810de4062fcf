"""Two Kalman updates across the leads of one record, in each of five frequency bands.

Filtering has split each lead into an estimate x and the part that was removed, n. Across the leads,
both are of low rank: x spans the few dimensions of the heart's field, and n those of the electrodes
at which the noise entered. The updates use that structure:

    x ← x + E (N + E)⁻¹ n      restores ECG that was removed and is unlike the other leads' noise
    x ← x − R (C + R)⁻¹ x      removes noise that was kept and is unlike the other leads' ECG

N and C are the covariances of n and x. E is the covariance of the ECG in n, and R that of the noise
in x. R has the correlations of N, because the noise of one limb electrode reaches many leads at
once. A small network sets the variances in E and R, as multiples of each lead's error variance.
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
from ecgjax.learned.unet import Weights, layer

EDGES = ((0.6, 1.4), (2, 4), (6, 11), (17, 26))  # Hz; the transitions between the bands
FLOOR = 1e-7  # added to variances, relative to the signal's power
FEATURES = 8 + len(EDGES) + 1  # inputs of the network: eight, and the band as a one-hot vector

Spectra = Complex[Array, "leads core_bins"]
Moments = Float[Array, "bands rows rows"]  # the rows are every lead's x, then every lead's n


def combine(
    network: Weights,
    estimates: Spectra,
    removed: Spectra,
    variances: Float[Array, "leads frames"],
    present: Bool[Array, "leads frames"],
    grid: Grid,
) -> Spectra:
    """Return the estimates after both updates. `variances` are their error variances."""
    together = common_frames(present)
    mask = jnp.repeat(together, FRAME, -1)
    stacked = rfft(jnp.tile(mask, (2, 1)) * irfft(jnp.vstack([estimates, removed])))
    error = jnp.sum(variances, -1, where=together) / nonzero(together.sum(-1))
    weights = corrections(network, moments(stacked, mask.sum(-1).max(), grid), error)
    change = mixed_by_band(weights, stacked, responses(grid.core_hertz, EDGES))
    return estimates + rfft(mask * irfft(change))


def common_frames(present: Bool[Array, "leads frames"]) -> Bool[Array, "leads frames"]:
    """Mark the frames in which no lead has a gap, ignoring leads that are missing throughout."""
    live = present.any(-1, keepdims=True)
    return (present | ~live).all(0) & live


def moments(spectra: Complex[Array, "rows core_bins"], samples: Array, grid: Grid) -> Moments:
    """Return the mean product of each pair of rows in each band, over `samples` core samples."""
    parts = jnp.stack([spectra.real, spectra.imag])
    parseval = np.r_[1, np.full(grid.core_hertz.size - 2, 2), 1] / grid.core

    def products(shape: np.ndarray) -> Array:
        band = jnp.hstack([*parts[..., support(shape)] * (shape * parseval**0.5)[support(shape)]])
        return band @ band.T

    return jnp.stack([*map(products, responses(grid.core_hertz, EDGES))]) / nonzero(samples)


def corrections(
    network: Weights, products: Moments, error: Float[Array, " leads"]
) -> Float[Array, "bands leads rows"]:
    """Return the matrices that map the stacked x and n to the change of x from both updates.

    `error` is each lead's error variance, and is zero for a lead that takes no part.
    """
    count, identity = len(error), np.eye(len(error), dtype=error.dtype)
    N = products[:, count:, count:]
    variances = error_variances(network, products, error)
    lost_signal, shared_noise, own_noise = jnp.unstack(variances, axis=-1)

    restore_gain = _kalman_gain(identity * lost_signal[:, None], N)
    restored = jnp.concatenate([jnp.broadcast_to(identity, restore_gain.shape), restore_gain], -1)
    C = restored @ products @ restored.mT

    std = jnp.sqrt(shared_noise)
    R = _correlations(N) * std[:, None] * std[..., None] + identity * own_noise[:, None]
    return jnp.concatenate([0 * restore_gain, restore_gain], -1) - _kalman_gain(R, C) @ restored


def error_variances(
    network: Weights, products: Moments, error: Float[Array, " leads"]
) -> Float[Array, "bands leads 3"]:
    """Run the network, which gives three variances for each band and lead.

    They are the diagonals of E, of the part of R that has N's correlations, and of the part of R
    that is independent between the leads.
    """
    count, live = len(error), (error > 0).astype(error.dtype)
    kept, removed = jnp.split(_diagonal(products) + FLOOR, 2, -1)
    x, n, e = jnp.log(kept), jnp.log(removed), jnp.log(error + FLOOR)
    C, N = products[:, :count, :count], products[:, count:, count:]
    squared_correlations = (_correlations(m) ** 2 for m in (C, N))
    features = [
        (n - x) / 4,
        (e - x) / 4,
        (e - n) / 4,
        x / 4 + 1,
        (e - jnp.log(removed.sum(0))) / 3 + 1,
    ]
    features += [2 * _diagonal(products[:, :count, count:]) / jnp.sqrt(kept * removed)]
    features += [jnp.log(squares.sum(-1)) - 0.5 for squares in squared_correlations]
    band = np.broadcast_to(np.eye(len(products))[:, None], (*x.shape, len(products)))
    inputs = jnp.concatenate([jnp.stack(jnp.broadcast_arrays(*features), -1), band], -1)

    # The layer "own" acts on each lead, and "all" on the mean over the leads.
    hidden = jnp.tanh(layer(network, "stem", inputs))
    lead_mean = live @ hidden / nonzero(live.sum())
    hidden += jnp.tanh(layer(network, "own", hidden) + layer(network, "all", lead_mean)[:, None])
    return (error[:, None] + FLOOR) * jnp.exp(5 * jnp.tanh(layer(network, "head", hidden) / 5) - 3)


def _kalman_gain(part: Float[Array, "bands n n"], rest: Float[Array, "bands n n"]) -> Array:
    """Return part (part + rest)⁻¹, regularised so that float32 can handle near-identical leads."""
    total, identity = part + rest, np.eye(part.shape[-1], dtype=part.dtype)
    std = jnp.sqrt(_diagonal(total))[..., None]
    scaled = total / (std * std.mT) + 1e-5 * identity
    return (jax.vmap(solve)(scaled, part / std) / std).mT


def _correlations(products: Float[Array, "bands n n"]) -> Float[Array, "bands n n"]:
    std = jnp.sqrt(_diagonal(products) + FLOOR)[..., None]
    return jnp.where(np.eye(products.shape[-1]), 1, products / (std * std.mT))


def _diagonal(matrices: Float[Array, "bands n n"]) -> Float[Array, "bands n"]:
    return (matrices * np.eye(matrices.shape[-1], dtype=matrices.dtype)).sum(-1)
