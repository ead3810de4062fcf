"""XLA's settings for the programs that ecgjax compiles itself."""

from contextlib import suppress
from functools import cache
from typing import Any

import jax

# The first two halve the time that XLA takes to compile for a CPU, and the programs run as fast.
QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    # Tiles already fill the cores, and a short reduction needs no tree of loops.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def compiler_options() -> dict[str, Any]:
    if jax.config.values.get("jax_disable_most_optimizations"):  # the user wants even less
        return {name: value for name, value in _known().items() if "optimization" not in name}
    return _known()


@cache
def _known() -> dict[str, Any]:
    """Those that this version of XLA has."""
    known: dict[str, Any] = {}
    for name, value in QUICK.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            known[name] = value
    return known
