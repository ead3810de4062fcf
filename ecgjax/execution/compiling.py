"""Compiling the stages of the pipeline."""

import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from ecgjax.execution import cache, platforms
from ecgjax.execution.arrays import for_each, is_traced
from ecgjax.execution.fusing import unfused

# The first two halve the time that XLA takes to compile for a CPU, and the programs run as fast.
QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    # Tiles already fill the cores, and a short reduction needs no tree of loops.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}

Stage = Callable[[Any, Any, Any], Any]

_compiler: ContextVar[Executor | None] = ContextVar("compiler", default=None)


def quick_options() -> dict[str, Any]:
    """Those of QUICK that this version of XLA knows, if the default device is a CPU."""
    options = _known_options() if platforms.on_cpu() else {}
    if jax.config.values.get("jax_disable_most_optimizations"):  # the user wants even less
        return {name: value for name, value in options.items() if "optimization" not in name}
    return options


@lru_cache
def _known_options() -> dict[str, Any]:
    known: dict[str, Any] = {}
    for name, value in QUICK.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            known[name] = value
    return known


def compiled(function: Stage) -> Stage:
    """`jax.jit` with a static first argument, whose programs outlive the process."""
    nested = jax.jit(function, static_argnums=0)
    programs: dict[Hashable, Compiled] = {}
    building = threading.Lock()

    def build(key: Hashable, static: Hashable, tree: Any, types: tuple[Any, ...]) -> Any:
        """Have the program loaded or compiled, and return the shapes of its results."""
        path = cache.path_of(function, key)
        if path and (program := cache.load(path)):
            return programs.setdefault(key, program).out_info
        shapes = tree.unflatten(jax.ShapeDtypeStruct(*type_) for type_ in types)
        with jax.disable_jit(False):  # which would unroll every loop
            lowered = _outermost(function, afresh=path is not None).lower(static, *shapes)

        def finish() -> None:
            programs[key] = lowered.compile()
            if path:
                cache.save(path, programs[key])

        if compiler := _compiler.get():
            compiler.submit(finish)  # what goes wrong there is raised by the real call
        else:
            finish()
        return lowered.out_info

    @wraps(function)
    def call(static: Hashable, shared: Any, rows: Any) -> Any:
        leaves, tree = jax.tree.flatten((shared, rows))
        if is_traced(leaves):
            return nested(static, shared, rows)
        types = tuple(map(_shape_and_type, leaves))
        key = (
            static,
            tree,
            types,
            jax.enable_x64.value,
            jax.default_device.value,
            platforms.current(),
        )
        with building:  # or each thread that comes to need the program would compile it
            shapes = None if key in programs else build(key, static, tree, types)
        if _compiler.get():
            return programs[key].out_info if shapes is None else shapes
        return programs[key](shared, rows)

    return call


def _shape_and_type(leaf: Any) -> tuple[tuple[int, ...], Any]:
    leaf = np.asarray(leaf) if isinstance(leaf, int | float) else leaf
    return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)


def _outermost(function: Stage, afresh: bool) -> Any:
    """Only an outermost jit may choose its options."""

    def named(static: Hashable, shared: Any, rows: Any) -> Any:
        return function(static, shared, rows)

    # A new name misses JAX's own cache, whose programs would be saved without their machine code.
    named.__name__ = f"{function.__name__}_{secrets.token_hex(8) if afresh else ''}"
    return jax.jit(named, static_argnums=0, compiler_options=quick_options())


def compile_ahead(function: Stage, static: Hashable, shared: Any, tile: Any) -> None:
    """Pass shapes through a chain of stages, so that each compiles while the next is traced."""
    x64 = jax.enable_x64.value
    pool = ThreadPoolExecutor(initializer=jax.enable_x64(x64).__enter__)
    with pool, _compiled_by(pool):
        function(static, shared, tile)


def right_away() -> AbstractContextManager:
    """Stages give values even in `compile_ahead`, for a chain that chooses its way by them."""
    return _compiled_by(None)


@contextmanager
def _compiled_by(compiler: Executor | None) -> Iterator[None]:
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)


def stage(function: Stage) -> Stage:
    """Compile `function(static, shared, row)` for a tile of rows."""

    @wraps(function)
    def over_tile(static: Hashable, shared: Any, tile: Any) -> Any:
        of_row = partial(unfused, partial(function, static), shared)
        # A GPU would otherwise round the factors of float32 products.
        with jax.default_matmul_precision("highest"):
            return for_each(of_row)(tile)

    return compiled(over_tile)
