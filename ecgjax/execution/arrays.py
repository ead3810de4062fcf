"""Where arrays live, and array operations that are slow on a CPU if they are written plainly."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ecgjax.execution import scan


def is_traced(*trees: Any) -> bool:
    """Whether these values, or this call, are inside a caller's jit, vmap or grad."""
    leaves = [*jax.tree.leaves(trees), lax.full((), 0.0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def array_module(*trees: Any) -> ModuleType:
    """NumPy for data in the host's memory, since JAX would compile anew for every shape."""
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return jnp if is_traced(*trees) or (on_device and not scan.on_cpu()) else np


def to_jax(array: Array) -> Array:
    """A JAX array, without the copy or the compilation that `jnp.asarray` may cost."""
    return jnp.asarray(array) if is_traced(array) else jax.device_put(array)


def to_numpy(tree: Any) -> Any:
    return jax.device_get(tree)


def slices(x: Float[Array, " n"], starts: Int[Array, " k"], width: int) -> Float[Array, "k width"]:
    return _materialised(jax.vmap(lambda at: lax.dynamic_slice(x, (at,), (width,)))(starts))


def stacked(parts: Sequence[Array]) -> Array:
    """`jnp.vstack`, with the parts worked out once and not again by whatever reads them."""
    return _materialised(jnp.vstack(parts))


def phasors(angle: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(i·angle), with each sine and cosine taken once, on the vector units."""
    return lax.complex(*map(_materialised, (jnp.cos(angle), jnp.sin(angle))))


def _materialised(x: Array) -> Array:
    """`x`, written to memory. Fused with a gather or a transpose, XLA's CPU code is scalar."""
    if not scan.on_cpu():
        return x
    return lax.cond(lax.optimization_barrier(True), lambda: x, lambda: jnp.zeros_like(x))
