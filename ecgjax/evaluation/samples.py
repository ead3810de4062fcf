"""Masks for the recorded samples of a padded batch, and arithmetic with finite gradients."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ecgjax.api import padding


def is_recorded(signals: Float[ArrayLike, "*batch n"]) -> Bool[Array, "*batch n"]:
    """Return False for samples that are not finite, or in a run of four or more zeros at an end."""
    signals = jnp.asarray(signals)
    # The shortest run that counts as padding grows with `fs`, so zero selects the minimum of four.
    zeros = padding.find(signals, signals.ndim - 1, fs=0)
    return jnp.isfinite(signals) if zeros is None else jnp.isfinite(signals) & ~zeros


def masked(x: Float[ArrayLike, "*batch n"], where: Bool[Array, "*batch n"]) -> Array:
    """Return `x` with zeros outside `where`.

    The result is floating point, since the squares of a type such as int16 would overflow.
    """
    return jnp.where(where, x, 0).astype(jnp.result_type(x, jnp.float32))


def centred(x: Float[ArrayLike, "*batch n"], where: Bool[Array, "*batch n"]) -> Array:
    """Subtract the mean of the samples in `where`, and set the other samples to zero."""
    x = masked(x, where)
    mean = quotient(x.sum(-1, keepdims=True), where.sum(-1, keepdims=True))
    return jnp.where(where, x - mean, 0)


def quotient(numerator: Array, denominator: Array) -> Array:
    """Divide, and return zero where the denominator is zero."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def root(x: Array) -> Array:
    """Return the square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
