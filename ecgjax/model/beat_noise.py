"""The noise variance σ² of each beat and lead."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.linear import solve
from ecgjax.model.mean_beat import NOISE_FLOOR

MIN_REGRESSORS = 3
DEPENDENT = 1e-3  # a lead is a sum of others if they leave less than this share of its power

Beats = Float[Array, "leads slots width"]


def estimate(
    samples: Float[Array, "leads n"], beats: Beats, weight: Beats
) -> Float[Array, "leads slots"]:
    noise = jax.vmap(from_neighbours)(beats, weight)
    if len(beats) > MIN_REGRESSORS:
        others = regressors(lax.stop_gradient(samples))
        enough = others.sum(-1, keepdims=True) >= MIN_REGRESSORS
        noise = jnp.where(enough, from_other_leads(beats, weight, others), noise)
    return noise + NOISE_FLOOR


def from_neighbours(
    beats: Float[Array, "slots width"], weight: Float[Array, "slots width"]
) -> Float[Array, " slots"]:
    """Half the mean square of a beat less a neighbour: the closer one, so that one ectopic beat
    does not pass for noise in the beats around it."""
    both = weight[1:] * weight[:-1]
    halves = (both * jnp.diff(beats, axis=0) ** 2).sum(-1) / nonzero(2 * both.sum(-1))
    halves = jnp.pad(jnp.where(both.sum(-1) > 1, halves, jnp.inf), 1, constant_values=jnp.inf)
    closer = jnp.minimum(halves[:-1], halves[1:])
    # An ectopic beat differs from both, so it gets the level of the beats next to it.
    around = jnp.pad(closer, 1, constant_values=jnp.inf)
    return jnp.nan_to_num(jnp.minimum(closer, 2 * jnp.minimum(around[:-2], around[2:])), posinf=0)


def regressors(samples: Float[Array, "leads n"]) -> Bool[Array, "leads leads"]:
    """For each lead, the independent leads that it is not a sum of.

    III, aVR, aVL and aVF are sums of I and II and carry their noise, which regression would hide.
    """
    gram = samples @ samples.T
    gram /= jnp.sqrt(nonzero(jnp.outer(gram.diagonal(), gram.diagonal())))

    def eliminate(rest: Array, lead: Array) -> tuple[Array, Array]:
        is_new = rest[lead, lead] > DEPENDENT
        return rest - is_new * jnp.outer(rest[lead], rest[lead]) / nonzero(rest[lead, lead]), is_new

    independent = lax.scan(eliminate, gram, jnp.arange(len(gram)))[1]
    parts = jax.vmap(lambda lead: _regress(gram, lead, independent))(np.arange(len(gram)))
    return independent & (jnp.abs(parts) < 0.05)


def from_other_leads(beats: Beats, weight: Beats, others: Bool[Array, "leads leads"]) -> Array:
    """What least squares on the other leads leaves: γ = (Y₋ᵢᵀ Y₋ᵢ)⁻¹ Y₋ᵢᵀ Yᵢ."""
    weighted = beats * jnp.sqrt(weight)
    grams = jnp.einsum("isw,jsw->sij", weighted, weighted)

    def left(gram: Array, lead: Array) -> Array:
        return gram[lead, lead] - gram[lead] @ _regress(gram, lead, others[lead])

    squares = lax.map(lambda lead: jax.vmap(left, (0, None))(grams, lead), np.arange(len(beats)))
    return jnp.maximum(squares, 0) / jnp.maximum(weight.sum(-1) - others.sum(-1)[:, None], 1)


def _regress(gram: Float[Array, "leads leads"], lead: Array, on: Bool[Array, " leads"]) -> Array:
    ridge = jnp.where(on, 1e-6 * gram.diagonal() + 1e-12, 1)
    return solve(gram * jnp.outer(on, on) + jnp.diag(ridge), (gram[lead] * on)[:, None])[:, 0]
