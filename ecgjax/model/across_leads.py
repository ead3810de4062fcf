"""Two Kalman updates across the leads of one heart, band by band.

Each lead has been split into an estimate x and what was removed, n. Both parts have few
dimensions: the heart's, and those of the electrodes at which the noise came in.

    x ← x + E (N + E)⁻¹ n      what was removed, and is unlike the noise of the others, goes back
    x ← x − R (C + R)⁻¹ x      what was kept, and lies along the noise and not the heart, goes

N and C are the covariances of n and x. E is the heart's part in n, and R the noise's part in x. R
has the correlations of N, since the noise of one limb electrode reaches many leads at once. A small
network sets the sizes of E and R, as shares of each lead's own error.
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

EDGES = ((0.6, 1.4), (2, 4), (6, 11), (17, 26))  # Hz; each band has its own dimensions
FLOOR = 1e-7  # of the signal's power
FEATURES = 8 + len(EDGES) + 1

Spectra = Complex[Array, "leads core_bins"]
Moments = Float[Array, "bands rows rows"]  # of the estimates, and then of what was removed


def combine(
    network: Weights,
    estimates: Spectra,
    removed: Spectra,
    variances: Float[Array, "leads frames"],
    present: Bool[Array, "leads frames"],
    grid: Grid,
) -> Spectra:
    together = where_together(present)
    mask = jnp.repeat(together, FRAME, -1)
    both = rfft(jnp.tile(mask, (2, 1)) * irfft(jnp.vstack([estimates, removed])))
    error = jnp.sum(variances, -1, where=together) / nonzero(together.sum(-1))
    weights = corrections(network, moments(both, mask.sum(-1).max(), grid), error)
    change = mixed_by_band(weights, both, responses(grid.core_hertz, EDGES))
    return estimates + rfft(mask * irfft(change))


def where_together(present: Bool[Array, "leads frames"]) -> Bool[Array, "leads frames"]:
    """Where no lead has a gap. A lead that is missing throughout does not count."""
    live = present.any(-1, keepdims=True)
    return (present | ~live).all(0) & live


def moments(spectra: Complex[Array, "rows core_bins"], samples: Array, grid: Grid) -> Moments:
    """The mean products of the rows in each band."""
    parts = jnp.stack([spectra.real, spectra.imag])
    parseval = np.r_[1, np.full(grid.core_hertz.size - 2, 2), 1] / grid.core

    def products(shape: np.ndarray) -> Array:
        band = jnp.hstack([*parts[..., support(shape)] * (shape * parseval**0.5)[support(shape)]])
        return band @ band.T

    return jnp.stack([*map(products, responses(grid.core_hertz, EDGES))]) / nonzero(samples)


def corrections(
    network: Weights, both: Moments, error: Float[Array, " leads"]
) -> Float[Array, "bands leads rows"]:
    """What to add to each estimate, from x and n. `error` is zero for a lead that takes no part."""
    count, identity = len(error), np.eye(len(error), dtype=error.dtype)
    N = both[:, count:, count:]
    lost, shared, own = jnp.unstack(sizes(network, both, error), axis=-1)

    back = _share(identity * lost[:, None], N)
    restored = jnp.concatenate([jnp.broadcast_to(identity, back.shape), back], -1)
    C = restored @ both @ restored.mT

    deviation = jnp.sqrt(shared)
    R = _correlations(N) * deviation[:, None] * deviation[..., None] + identity * own[:, None]
    return jnp.concatenate([0 * back, back], -1) - _share(R, C) @ restored


def sizes(
    network: Weights, both: Moments, error: Float[Array, " leads"]
) -> Float[Array, "bands leads 3"]:
    """The diagonals of E, of the part of R that is correlated as N is, and of its other part."""
    count, live = len(error), (error > 0).astype(error.dtype)
    kept, removed = jnp.split(_diagonal(both) + FLOOR, 2, -1)
    x, n, e = jnp.log(kept), jnp.log(removed), jnp.log(error + FLOOR)
    alike = (_correlations(m) ** 2 for m in (both[:, :count, :count], both[:, count:, count:]))
    features = [
        (n - x) / 4,
        (e - x) / 4,
        (e - n) / 4,
        x / 4 + 1,
        (e - jnp.log(removed.sum(0))) / 3 + 1,
    ]
    features += [2 * _diagonal(both[:, :count, count:]) / jnp.sqrt(kept * removed)]
    features += [jnp.log(squares.sum(-1)) - 0.5 for squares in alike]
    band = np.broadcast_to(np.eye(len(both))[:, None], (*x.shape, len(both)))
    seen = jnp.concatenate([jnp.stack(jnp.broadcast_arrays(*features), -1), band], -1)

    hidden = jnp.tanh(layer(network, "stem", seen))
    of_all = live @ hidden / nonzero(live.sum())
    hidden += jnp.tanh(layer(network, "own", hidden) + layer(network, "all", of_all)[:, None])
    return (error[:, None] + FLOOR) * jnp.exp(5 * jnp.tanh(layer(network, "head", hidden) / 5) - 3)


def _share(part: Float[Array, "bands n n"], rest: Float[Array, "bands n n"]) -> Array:
    """part (part + rest)⁻¹. The floor keeps that invertible in float32 where leads are alike."""
    whole, identity = part + rest, np.eye(part.shape[-1], dtype=part.dtype)
    deviation = jnp.sqrt(_diagonal(whole))[..., None]
    scaled = whole / (deviation * deviation.mT) + 1e-5 * identity
    return (jax.vmap(solve)(scaled, part / deviation) / deviation).mT


def _correlations(products: Float[Array, "bands n n"]) -> Float[Array, "bands n n"]:
    deviation = jnp.sqrt(_diagonal(products) + FLOOR)[..., None]
    return jnp.where(np.eye(products.shape[-1]), 1, products / (deviation * deviation.mT))


def _diagonal(matrices: Float[Array, "bands n n"]) -> Float[Array, "bands n"]:
    return (matrices * np.eye(matrices.shape[-1], dtype=matrices.dtype)).sum(-1)
