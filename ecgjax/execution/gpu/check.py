"""Checking a small kernel against `lax.scan` on the device, before any result depends on one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.execution.gpu import kernel
from ecgjax.execution.jaxprs import Scan

SAMPLES, SIGNALS = 40, kernel.THREADS + 3


def _filter(start: Float[Array, ""], samples: Float[Array, " n"]) -> Any:
    """Run a test filter with a division, missing samples and a state of each supported dtype."""

    def step(state: tuple[Array, Array, Array], sample: Array) -> tuple[Any, Array]:
        level, count, was_missing = state
        is_missing = jnp.isnan(sample)
        count = jnp.where(was_missing, -2, count + 1)
        level = jnp.where(is_missing, level, level + (jnp.tanh(sample) - level) / (count + 3))
        return (level, count, is_missing), level

    return lax.scan(step, (start, np.int32(0), np.False_), samples, reverse=True)


def run(interpret: Any = False) -> None:
    """Raise an error if the kernel does not compile, or if its results differ from `lax.scan`."""
    samples = np.random.default_rng(0).standard_normal((SAMPLES, SIGNALS), np.float32)
    samples[samples > 1] = np.nan
    start = np.linspace(-1, 1, SIGNALS, dtype=np.float32)
    scan = Scan.of(jax.make_jaxpr(_filter)(start[0], samples[:, 0]).eqns[-1])

    @jax.jit
    def both(start: Array, samples: Array) -> tuple[list[Array], list[Array]]:
        operands = start, jnp.int32(0), jnp.bool_(False), samples
        found = kernel.run(scan, operands, (True, False, False, True), interpret)
        return found, jax.tree.leaves(jax.vmap(_filter, -1, -1)(start, samples))

    for found, expected in zip(*both(start, samples), strict=True):
        np.testing.assert_allclose(np.float32(found), np.float32(expected), atol=1e-5)
