import jax

from ecgjax.execution import compiling


def jit(function):
    """For a program that runs once, so that polishing it would cost more than it saves."""
    options = compiling.quick_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=options)
