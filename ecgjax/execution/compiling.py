"""Compiling the stages of the pipeline."""

from collections.abc import Callable, Hashable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from ecgjax.execution import scan

# The first two halve the time that XLA takes to compile for a CPU, and the programs run as fast.
QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}

Stage = Callable[[Any, Any, Any], Any]

_compiler: ContextVar[Executor | None] = ContextVar("compiler", default=None)


@cache
def quick_options() -> dict[str, Any]:
    """Those of QUICK that this version of XLA knows."""
    known: dict[str, Any] = {}
    for name, value in QUICK.items() if scan.on_cpu() else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            known[name] = value
    return known


def compiled(function: Stage) -> Stage:
    """`jax.jit` with a static first argument. Only an outermost jit may choose its options."""
    nested = jax.jit(function, static_argnums=0)
    outermost = cache(lambda: jax.jit(function, static_argnums=0, compiler_options=quick_options()))

    def call(static: Hashable, shared: Any, rows: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rows)):
            return nested(static, shared, rows)
        if (compiler := _compiler.get()) is None:
            return outermost()(static, shared, rows)
        lowered = outermost().lower(static, shared, rows)
        compiler.submit(lowered.compile)  # what goes wrong here is raised by the real call
        return lowered.out_info

    return call


def compile_ahead(function: Stage, static: Hashable, shared: Any, tile: Any) -> None:
    """Pass shapes through a chain of stages, so that each compiles while the next is traced."""
    x64 = jax.config.read("jax_enable_x64")
    with ThreadPoolExecutor(initializer=jax.enable_x64(x64).__enter__) as compiler:
        token = _compiler.set(compiler)
        try:
            function(static, shared, tile)
        finally:
            _compiler.reset(token)


def stage(function: Stage) -> Stage:
    """Compile `function(static, shared, row)` for a tile of rows."""

    def over_tile(static: Hashable, shared: Any, tile: Any) -> Any:
        of_row = partial(function, static, shared)
        # A GPU would otherwise round the factors of float32 products.
        with jax.default_matmul_precision("highest"):
            if len(jax.tree.leaves(tile)[0]) > 1:
                return jax.vmap(of_row)(tile)
            row = jax.tree.map(lambda x: x[0], tile)  # a third quicker to trace than a vmap
            return jax.tree.map(lambda x: jnp.asarray(x)[None], of_row(row))

    over_tile.__name__ = function.__name__
    return compiled(over_tile)
