"""The noise variance σ² of each beat in each lead, for the beat-to-beat Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.linear import solve
from ecgjax.model.mean_beat import NOISE_FLOOR

MIN_REGRESSORS = 3  # the fewest other leads with which the regression is used
# A lead is a weighted sum of others if regression on them leaves less than this fraction of its
# power.
DEPENDENT = 1e-3

Beats = Float[Array, "leads slots width"]


def estimate(
    samples: Float[Array, "leads n"], beats: Beats, weight: Beats
) -> Float[Array, "leads slots"]:
    """Estimate σ² by regression on the other leads if possible, and else from adjacent beats."""
    noise = jax.vmap(from_neighbours)(beats, weight)
    if len(beats) > MIN_REGRESSORS:
        others = regressors(lax.stop_gradient(samples))
        enough = others.sum(-1, keepdims=True) >= MIN_REGRESSORS
        noise = jnp.where(enough, from_other_leads(beats, weight, others), noise)
    return noise + NOISE_FLOOR


def from_neighbours(
    beats: Float[Array, "slots width"], weight: Float[Array, "slots width"]
) -> Float[Array, " slots"]:
    """Estimate σ² as half the mean squared difference between a beat and an adjacent one.

    The more similar of the two neighbours is used, so that one ectopic beat does not count as noise
    in the beats next to it.
    """
    pair_weight = weight[1:] * weight[:-1]
    squares = (pair_weight * jnp.diff(beats, axis=0) ** 2).sum(-1)
    variances = squares / nonzero(2 * pair_weight.sum(-1))
    variances = jnp.where(pair_weight.sum(-1) > 1, variances, jnp.inf)
    variances = jnp.pad(variances, 1, constant_values=jnp.inf)
    smaller = jnp.minimum(variances[:-1], variances[1:])
    # An ectopic beat differs from both its neighbours, so cap each estimate at twice theirs.
    padded = jnp.pad(smaller, 1, constant_values=jnp.inf)
    return jnp.nan_to_num(jnp.minimum(smaller, 2 * jnp.minimum(padded[:-2], padded[2:])), posinf=0)


def regressors(samples: Float[Array, "leads n"]) -> Bool[Array, "leads leads"]:
    """Return, for each lead, the linearly independent leads on which it may be regressed.

    A lead is never regressed on itself or on the leads of which it is a weighted sum. III, aVR, aVL
    and aVF are sums of I and II and contain their noise, which such a regression would explain
    away.
    """
    gram = samples @ samples.T
    gram /= jnp.sqrt(nonzero(jnp.outer(gram.diagonal(), gram.diagonal())))

    # Gaussian elimination finds the leads that are independent of the leads before them.
    def eliminate(rest: Array, lead: Array) -> tuple[Array, Array]:
        is_new = rest[lead, lead] > DEPENDENT
        return rest - is_new * jnp.outer(rest[lead], rest[lead]) / nonzero(rest[lead, lead]), is_new

    independent = lax.scan(eliminate, gram, jnp.arange(len(gram)))[1]
    coefficients = jax.vmap(lambda lead: _regress(gram, lead, independent))(np.arange(len(gram)))
    return independent & (jnp.abs(coefficients) < 0.05)


def from_other_leads(beats: Beats, weight: Beats, others: Bool[Array, "leads leads"]) -> Array:
    """Estimate σ² from the residual of a regression on other leads: γ = (Y₋ᵢᵀ Y₋ᵢ)⁻¹ Y₋ᵢᵀ Yᵢ."""
    weighted = beats * jnp.sqrt(weight)
    grams = jnp.einsum("isw,jsw->sij", weighted, weighted)

    def residual_squares(gram: Array, lead: Array) -> Array:
        return gram[lead, lead] - gram[lead] @ _regress(gram, lead, others[lead])

    for_all_beats = jax.vmap(residual_squares, (0, None))
    squares = lax.map(lambda lead: for_all_beats(grams, lead), np.arange(len(beats)))
    return jnp.maximum(squares, 0) / jnp.maximum(weight.sum(-1) - others.sum(-1)[:, None], 1)


def _regress(gram: Float[Array, "leads leads"], lead: Array, on: Bool[Array, " leads"]) -> Array:
    ridge = jnp.where(on, 1e-6 * gram.diagonal() + 1e-12, 1)
    return solve(gram * jnp.outer(on, on) + jnp.diag(ridge), (gram[lead] * on)[:, None])[:, 0]
