"""Helpers for tests that compile a program and run it only once."""

import jax
import pytest

from ecgjax.execution import hints, platforms

needs_shortcuts = pytest.mark.skipif(
    not platforms.has_shortcuts(), reason="a CPU's shortcuts are not used on this JAX"
)


def jit(function):
    """Apply `jax.jit` without LLVM's optimisations, which cost more than they save in one run."""
    options = hints.compiler_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=options)
