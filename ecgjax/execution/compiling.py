"""Compiling the stages of the pipeline, and releasing them again.

A stage's positional arguments have a first axis of rows. Its keyword arguments are shared by all
the rows: the arrays among them are traced, and everything else is static.
"""

import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from ecgjax.execution import cache, platforms
from ecgjax.execution.arrays import for_each, is_traced
from ecgjax.execution.hints import compiler_options, unfused
from ecgjax.execution.scans import forms

# A program takes hundreds of memory mappings, and Linux allows a process 65,530.
MAX_PROGRAMS = 64

P = ParamSpec("P")
T = TypeVar("T")

_compiler: ContextVar[Executor | None] = ContextVar("compiler", default=None)


class Static(NamedTuple):
    """A function with the static part of its keyword arguments. `call` takes the arrays."""

    function: Callable[..., Any]
    tree: Any
    leaves: tuple[Hashable, ...]  # None in the place of an array

    def call(self, arrays: list[Any], rows: tuple[Any, ...]) -> Any:
        given = iter(arrays)
        shared = self.tree.unflatten(next(given) if x is None else x for x in self.leaves)
        return self.function(*rows, **shared)


def split_static(function: Callable[..., Any], shared: dict[str, Any]) -> tuple[Static, list[Any]]:
    leaves, tree = jax.tree.flatten(shared)
    static = tuple([None if hasattr(x, "dtype") else x for x in leaves])
    return Static(function, tree, static), [x for x in leaves if hasattr(x, "dtype")]


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, with programs that outlive the process."""
    building = threading.Lock()

    @wraps(function)
    def call(*rows: P.args, **shared: P.kwargs) -> T:
        static, arrays = split_static(function, shared)
        leaves, tree = jax.tree.flatten((arrays, rows))
        if is_traced(leaves):
            return _nested(static, environment())(arrays, rows)
        with building:  # or each thread that comes to need the program would compile it
            shapes, program = _program(static, tree, types(leaves), settings())
        return shapes if _compiler.get() else program.result()(arrays, rows)

    return call


def jitted(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` with a stage's kinds of argument, for arrays on any device."""

    @wraps(function)
    def call(*rows: P.args, **shared: P.kwargs) -> T:
        static, arrays = split_static(function, shared)
        return _nested(static, environment())(arrays, rows)

    return call


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function of one row for a tile of rows."""

    @wraps(function)
    def over_tile(*rows: P.args, **shared: P.kwargs) -> T:
        static, arrays = split_static(function, shared)
        return for_each(partial(unfused, static.call, arrays))(rows)

    return compiled(over_tile)


def environment() -> Hashable:
    """What environment variables decide of a trace, which JAX's own caches do not know of."""
    return platforms.has_shortcuts(), forms.forced()


def settings() -> Hashable:
    """What decides a program, besides its function and its arguments."""
    of_jax = jax.enable_x64.value, jax.default_device.value
    return platforms.current(), platforms.has_shortcuts(), forms.current(), *of_jax


def types(leaves: list[Any]) -> tuple[tuple[tuple[int, ...], Any], ...]:
    arrays = (x if hasattr(x, "dtype") else np.asarray(x) for x in leaves)
    return tuple([(x.shape, x.dtype) for x in arrays])


@lru_cache(4 * MAX_PROGRAMS)
def _nested(static: Static, _environment: Hashable) -> Any:
    """A jit of its own, since JAX keeps the traces of a function for as long as that lives."""
    return jax.jit(_named(static, static.function.__name__))


def _named(static: Static, name: str) -> Callable[..., Any]:
    def named(arrays: list[Any], rows: tuple[Any, ...]) -> Any:
        # A GPU would otherwise round the factors of float32 products to TF32.
        with jax.default_matmul_precision("highest"):
            return static.call(arrays, rows)

    named.__name__ = name
    return named


@lru_cache(MAX_PROGRAMS)
def _program(static: Static, tree: Any, kinds: Any, settings: Hashable) -> tuple[Any, Future]:
    """The shapes of its results, and the program, which may still be compiling."""
    path, done = cache.path_of(static, tree, kinds, settings), Future[Any]()
    if path and (program := cache.load(path)):
        done.set_result(program)
        return program.out_info, done

    # A new name misses JAX's own cache, whose programs would be saved without their machine code.
    named = _named(static, f"{static.function.__name__}_{secrets.token_hex(8) if path else ''}")
    shapes = (jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(d)) for s, d in kinds)
    with jax.disable_jit(False):  # which would unroll every loop
        lowered = jax.jit(named, compiler_options=compiler_options()).lower(*tree.unflatten(shapes))

    def finish() -> Any:
        program = lowered.compile()
        if path:
            cache.save(path, program)
        return program

    if compiler := _compiler.get():
        return lowered.out_info, compiler.submit(finish)
    with _compiling_threads() as compiler:
        done.set_result(compiler.submit(finish).result())
    return lowered.out_info, done


def _compiling_threads() -> Executor:
    """Ctrl-C waits for these. In the main thread it would leave XLA compiling while Python
    exits, which can abort the process."""
    return ThreadPoolExecutor(initializer=jax.enable_x64(jax.enable_x64.value).__enter__)


def compile_ahead(chain: Callable[[], Any]) -> None:
    """Pass shapes through a chain of stages, so that each compiles while the next is traced."""
    with _compiling_threads() as pool, compiled_by(pool):
        chain()


@contextmanager
def compiled_by(compiler: Executor | None) -> Iterator[None]:
    """With None, stages give values even in `compile_ahead`, for a chain that branches on them."""
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)
