"""A one-dimensional residual U-Net. The names and shapes of its weights define its layers."""

from collections.abc import Mapping
from itertools import count

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

POOL = 4  # each level has this many times fewer frames than the one above it

Weights = Mapping[str, ArrayLike]


def layer(weights: Weights, name: str, x: Float[Array, "*frames inputs"]) -> Array:
    """Apply a dense layer, or a convolution along the frames.

    The kernel has the shape (taps · inputs, outputs), so its number of rows gives the number of
    taps.
    """
    kernel = jnp.asarray(weights[name], x.dtype)
    if len(kernel) == x.shape[-1]:
        y = x @ kernel
    else:
        kernel = kernel.reshape(-1, x.shape[-1], kernel.shape[-1])
        axes = ("NWC", "WIO", "NWC")
        y = lax.conv_general_dilated(x[None], kernel, (1,), "SAME", dimension_numbers=axes)[0]
    return y + weights[f"{name}.bias"]


def unet(weights: Weights, x: Float[Array, "frames inputs"]) -> Float[Array, "frames outputs"]:
    """Run the U-Net. If there is a layer "direct", it is a linear path from input to output."""
    hidden = _level(weights, 0, layer(weights, "stem", x))
    outputs = layer(weights, "head", jax.nn.relu(hidden))
    return outputs + layer(weights, "direct", x) if "direct" in weights else outputs


def _level(weights: Weights, depth: int, x: Float[Array, "frames width"]) -> Array:
    x = _residuals(weights, f"before{depth}", x)
    if f"down{depth}" in weights:
        coarse = layer(weights, f"down{depth}", jax.nn.relu(x).reshape(len(x) // POOL, -1))
        coarse = _level(weights, depth + 1, coarse)
        x += layer(weights, f"up{depth}", jax.nn.relu(coarse)).reshape(x.shape)
    else:
        # At the coarsest level, the layer "whole" adds context from the mean over all frames.
        x += layer(weights, "whole", jax.nn.relu(x).mean(0))
    return _residuals(weights, f"after{depth}", x)


def _residuals(weights: Weights, stage: str, x: Float[Array, "frames width"]) -> Array:
    for name in (f"{stage}.{index}" for index in count()):
        if name not in weights:
            break
        x += layer(weights, name, jax.nn.relu(x))
    return x
