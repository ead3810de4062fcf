"""Solving small linear systems without LAPACK.

JAX's batched LAPACK calls wait on XLA's thread pool, which can hang when tiles run concurrently.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ecgjax.execution.callers import unify_varying
from ecgjax.execution.platforms import on_cpu

# Matrix rows eliminated per loop iteration on an accelerator, which then fuses their steps.
UNROLLED = 16


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Solve `matrix @ x = right` for a symmetric positive definite matrix.

    The derivative is computed by solving another system with the same matrix.
    """
    eliminated = partial(_gauss_jordan, lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        partial(jnp.matmul, matrix, precision="highest"),
        unify_varying((right, matrix))[0],
        lambda _, right: eliminated(right),
        symmetric=True,
    )


def _gauss_jordan(matrix: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Solve by Gauss-Jordan elimination. A positive definite matrix needs no pivoting."""
    rows = jnp.arange(len(matrix))

    def eliminate(system: Array, row: Array) -> tuple[Array, None]:
        pivot = system[row] / system[row, row]
        return jnp.where((rows == row)[:, None], pivot, system - system[:, row, None] * pivot), None

    unroll = 1 if on_cpu() else UNROLLED
    solved = lax.scan(eliminate, jnp.hstack([matrix, right]), rows, unroll=unroll)[0]
    return solved[:, len(matrix) :]
