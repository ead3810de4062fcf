"""Which samples of a padded batch count, and arithmetic whose gradient stays finite on the rest."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ecgjax.api import padding


def is_recorded(signals: Float[ArrayLike, "*batch n"]) -> Bool[Array, "*batch n"]:
    """False for NaN, and for a run of four or more zeros at either end."""
    signals = jnp.asarray(signals)
    zeros = padding.find(signals, signals.ndim - 1, fs=0)  # without a rate, the shortest run counts
    return jnp.isfinite(signals) if zeros is None else jnp.isfinite(signals) & ~zeros


def masked(x: Float[ArrayLike, "*batch n"], where: Bool[Array, "*batch n"]) -> Array:
    """Zero outside `where`, and in a type whose squares do not overflow as int16's would."""
    return jnp.where(where, x, 0).astype(jnp.result_type(x, jnp.float32))


def centred(x: Float[ArrayLike, "*batch n"], where: Bool[Array, "*batch n"]) -> Array:
    """Less the mean of the samples in `where`, and zero elsewhere."""
    x = masked(x, where)
    mean = quotient(x.sum(-1, keepdims=True), where.sum(-1, keepdims=True))
    return jnp.where(where, x - mean, 0)


def quotient(top: Array, bottom: Array) -> Array:
    """Zero where `bottom` is."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def root(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
