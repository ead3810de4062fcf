"""XLA's settings for the programs that ecgjax compiles itself."""

from contextlib import suppress
from functools import cache
from typing import Any

import jax

# The first two halve the time that XLA takes to compile for a CPU, and the programs run as fast.
OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    # Tiles already keep all the cores busy, and a short reduction needs no tree of loops.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def compiler_options() -> dict[str, Any]:
    """Return the XLA options that shorten compilation for a CPU."""
    # If the user has disabled most optimisations, do not raise their level to 1 again.
    if jax.config.values.get("jax_disable_most_optimizations"):
        return {
            name: value
            for name, value in _supported_options().items()
            if "optimization" not in name
        }
    return _supported_options()


@cache
def _supported_options() -> dict[str, Any]:
    """Return those of `OPTIONS` that this version of XLA accepts."""
    supported: dict[str, Any] = {}
    for name, value in OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            supported[name] = value
    return supported
