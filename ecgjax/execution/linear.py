"""Small linear systems, without LAPACK.

JAX's batched LAPACK calls wait on XLA's thread pool, which can hang when tiles run side by side.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ecgjax.execution.platforms import on_cpu

UNROLLED = 16  # rows to a loop's body on an accelerator, which then fuses their steps


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Gauss-Jordan elimination. `matrix` must be positive definite, so it needs no pivoting."""
    rows = jnp.arange(len(matrix))

    def eliminate(system: Array, row: Array) -> tuple[Array, None]:
        pivot = system[row] / system[row, row]
        return jnp.where((rows == row)[:, None], pivot, system - system[:, row, None] * pivot), None

    unroll = 1 if on_cpu() else UNROLLED
    solved = lax.scan(eliminate, jnp.hstack([matrix, right]), rows, unroll=unroll)[0]
    return solved[:, len(matrix) :]
