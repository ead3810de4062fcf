"""Compiling the stages of the pipeline, and releasing them again."""

import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Any

import jax
import numpy as np

from ecgjax.execution import cache, platforms
from ecgjax.execution.arrays import for_each, is_traced
from ecgjax.execution.hints import compiler_options, unfused

# A program takes hundreds of memory mappings, and Linux allows a process 65,530.
MOST_PROGRAMS = 64

Stage = Callable[[Any, Any, Any], Any]

_compiler: ContextVar[Executor | None] = ContextVar("compiler", default=None)


def compiled(function: Stage) -> Stage:
    """`jax.jit` with a static first argument, whose programs outlive the process."""
    building = threading.Lock()

    @wraps(function)
    def call(static: Hashable, shared: Any, rows: Any) -> Any:
        leaves, tree = jax.tree.flatten((shared, rows))
        if is_traced(leaves):
            return _nested(function, static, platforms.has_shortcuts())(shared, rows)
        with building:  # or each thread that comes to need the program would compile it
            shapes, program = _program(function, static, tree, types(leaves), platforms.settings())
        return shapes if _compiler.get() else program.result()(shared, rows)

    return call


def stage(function: Stage) -> Stage:
    """Compile `function(static, shared, row)` for a tile of rows."""

    @wraps(function)
    def over_tile(static: Hashable, shared: Any, tile: Any) -> Any:
        of_row = partial(unfused, partial(function, static), shared)
        # A GPU would otherwise round the factors of float32 products.
        with jax.default_matmul_precision("highest"):
            return for_each(of_row)(tile)

    return compiled(over_tile)


def types(leaves: list[Any]) -> tuple[tuple[tuple[int, ...], Any], ...]:
    arrays = (x if hasattr(x, "dtype") else np.asarray(x) for x in leaves)
    return tuple([(x.shape, x.dtype) for x in arrays])


@lru_cache(4 * MOST_PROGRAMS)
def _nested(function: Stage, static: Hashable, _: Hashable) -> Any:
    """A jit of its own, since JAX keeps the traces of a function for as long as that lives."""
    return jax.jit(partial(function, static))


@lru_cache(MOST_PROGRAMS)
def _program(function: Stage, static: Hashable, tree: Any, *kinds: Any) -> tuple[Any, Future]:
    """The shapes of its results, and the program, which may still be compiling."""
    path, done = cache.path_of(function, static, tree, *kinds), Future[Any]()
    if path and (program := cache.load(path)):
        done.set_result(program)
        return program.out_info, done

    def named(shared: Any, rows: Any) -> Any:
        return function(static, shared, rows)

    # A new name misses JAX's own cache, whose programs would be saved without their machine code.
    named.__name__ = f"{function.__name__}_{secrets.token_hex(8) if path else ''}"
    shapes = (jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(d)) for s, d in kinds[0])
    with jax.disable_jit(False):  # which would unroll every loop
        lowered = jax.jit(named, compiler_options=compiler_options()).lower(*tree.unflatten(shapes))

    def finish() -> Any:
        program = lowered.compile()
        if path:
            cache.save(path, program)
        return program

    if compiler := _compiler.get():
        return lowered.out_info, compiler.submit(finish)
    done.set_result(finish())
    return lowered.out_info, done


def compile_ahead(function: Stage, static: Hashable, shared: Any, tile: Any) -> None:
    """Pass shapes through a chain of stages, so that each compiles while the next is traced."""
    pool = ThreadPoolExecutor(initializer=jax.enable_x64(jax.enable_x64.value).__enter__)
    with pool, compiled_by(pool):
        function(static, shared, tile)


@contextmanager
def compiled_by(compiler: Executor | None) -> Iterator[None]:
    """With None, stages give values even in `compile_ahead`, for a chain that branches on them."""
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)
