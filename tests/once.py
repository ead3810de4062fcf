import jax
import pytest

from ecgjax.execution import hints, platforms

needs_shortcuts = pytest.mark.skipif(
    not platforms.has_shortcuts(), reason="a CPU's shortcuts are not used on this JAX"
)


def jit(function):
    """For a program that runs once, so that polishing it would cost more than it saves."""
    options = hints.compiler_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=options)
