"""Packing small arrays into one, because each input or output of a program has a fixed cost."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.execution.arrays import array_module


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of arrays, stored as one vector of floats.

    Integers in it must be small enough for a float to represent exactly.

    Attributes:
        numbers: All the leaves, flattened and concatenated.
        tree: The pytree structure.
        types: The shape and the dtype's name of each leaf.
    """

    numbers: Float[Array, " count"]
    tree: Any = field(metadata={"static": True})
    types: tuple[tuple[tuple[int, ...], str], ...] = field(metadata={"static": True})

    def unpack(self) -> Any:
        ends = np.cumsum([math.prod(shape) for shape, _ in self.types])
        parts = zip(jnp.split(self.numbers, ends[:-1]), self.types, strict=True)
        return self.tree.unflatten(x.reshape(shape).astype(dtype) for x, (shape, dtype) in parts)


def pack(arrays: Any) -> Packed:
    leaves, tree = jax.tree.flatten(arrays)
    dtype = jnp.result_type(np.float32, *leaves)
    numbers = array_module(leaves).hstack([x.ravel() for x in leaves], dtype=dtype)
    return Packed(numbers, tree, tuple((x.shape, x.dtype.name) for x in leaves))
