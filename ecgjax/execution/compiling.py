"""Compiling the stages of the pipeline, and releasing programs that are no longer used.

A stage is a function that is compiled on its own. Its positional arguments have a first axis of
rows. Its keyword arguments are shared by all the rows: the arrays among them are traced, and
everything else is static.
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

# The number of compiled programs that stay in memory. Each takes hundreds of memory mappings, and
# Linux allows a process 65,530.
MAX_PROGRAMS = 64

P = ParamSpec("P")
T = TypeVar("T")

# The thread pool of `compile_ahead`. While it is set, stages return shapes instead of values.
_compiler: ContextVar[Executor | None] = ContextVar("compiler", default=None)


class Static(NamedTuple):
    """A function and the static part of its keyword arguments, as a hashable value.

    Attributes:
        function: The function.
        tree: The pytree structure of its keyword arguments.
        leaves: The leaves of those arguments, with None in place of each array.
    """

    function: Callable[..., Any]
    tree: Any
    leaves: tuple[Hashable, ...]

    def call(self, arrays: list[Any], rows: tuple[Any, ...]) -> Any:
        """Call the function on `rows`, with `arrays` put back among its keyword arguments."""
        given = iter(arrays)
        shared = self.tree.unflatten(next(given) if x is None else x for x in self.leaves)
        return self.function(*rows, **shared)


def split_static(function: Callable[..., Any], shared: dict[str, Any]) -> tuple[Static, list[Any]]:
    """Split the keyword arguments `shared` into their static part and a list of their arrays."""
    leaves, tree = jax.tree.flatten(shared)
    static = tuple([None if hasattr(x, "dtype") else x for x in leaves])
    return Static(function, tree, static), [x for x in leaves if hasattr(x, "dtype")]


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function of a tile as `jax.jit` does, and also cache its programs on disk."""
    build_lock = threading.Lock()

    @wraps(function)
    def call(*rows: P.args, **shared: P.kwargs) -> T:
        static, arrays = split_static(function, shared)
        leaves, tree = jax.tree.flatten((arrays, rows))
        if is_traced(leaves):
            return _cached_jit(static, environment())(arrays, rows)
        with build_lock:  # without the lock, every thread that needs the program would compile it
            shapes, program = _program(static, tree, types(leaves), settings())
        return shapes if _compiler.get() else program.result()(arrays, rows)

    return call


def jitted(function: Callable[P, T]) -> Callable[P, T]:
    """Apply `jax.jit` with a stage's argument convention, for arrays on any device."""

    @wraps(function)
    def call(*rows: P.args, **shared: P.kwargs) -> T:
        static, arrays = split_static(function, shared)
        return _cached_jit(static, environment())(arrays, rows)

    return call


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function of one row for a tile of rows."""

    @wraps(function)
    def over_tile(*rows: P.args, **shared: P.kwargs) -> T:
        static, arrays = split_static(function, shared)
        return for_each(partial(unfused, static.call, arrays))(rows)

    return compiled(over_tile)


def environment() -> Hashable:
    """Return the settings that come from environment variables and change a trace.

    JAX's own caches do not know of them, so ecgjax adds them to its cache keys.
    """
    return platforms.has_shortcuts(), forms.forced()


def settings() -> Hashable:
    """Return the settings that determine a program, besides its function and its arguments."""
    config = jax.enable_x64.value, jax.default_device.value
    return platforms.current(), platforms.has_shortcuts(), forms.current(), *config


def types(leaves: list[Any]) -> tuple[tuple[tuple[int, ...], Any], ...]:
    """Return the shape and dtype of each leaf, as a hashable value."""
    arrays = (x if hasattr(x, "dtype") else np.asarray(x) for x in leaves)
    return tuple([(x.shape, x.dtype) for x in arrays])


@lru_cache(4 * MAX_PROGRAMS)
def _cached_jit(static: Static, _environment: Hashable) -> Any:
    """Return a jitted wrapper of the function, whose traces are released when it is evicted.

    JAX keeps the traces of a function for as long as the function exists, so each entry of this
    cache wraps a new function object.
    """
    return jax.jit(_named(static, static.function.__name__))


def _named(static: Static, name: str) -> Callable[..., Any]:
    """Return `static.call` as a new function with this name, at full matrix product precision."""

    def named(arrays: list[Any], rows: tuple[Any, ...]) -> Any:
        # A GPU would otherwise round the factors of float32 products to TF32.
        with jax.default_matmul_precision("highest"):
            return static.call(arrays, rows)

    named.__name__ = name
    return named


@lru_cache(MAX_PROGRAMS)
def _program(static: Static, tree: Any, leaf_types: Any, settings: Hashable) -> tuple[Any, Future]:
    """Return the results' shapes and a future of the program, which may still be compiling."""
    path, done = cache.path_of(static, tree, leaf_types, settings), Future[Any]()
    if path and (program := cache.load(path)):
        done.set_result(program)
        return program.out_info, done

    # The random suffix makes JAX's own persistent cache miss. A program that came from that cache
    # would be saved here without its machine code.
    named = _named(static, f"{static.function.__name__}_{secrets.token_hex(8) if path else ''}")
    shapes = (jax.ShapeDtypeStruct(s, jax.dtypes.canonicalize_dtype(d)) for s, d in leaf_types)
    with jax.disable_jit(False):  # with jit disabled, tracing would unroll every loop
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
    """Return a thread pool for compiling, which Python waits for after Ctrl-C.

    If the main thread compiled, Ctrl-C would leave XLA compiling while Python exits, which can
    abort the process.
    """
    return ThreadPoolExecutor(initializer=jax.enable_x64(jax.enable_x64.value).__enter__)


def compile_ahead(chain: Callable[[], Any]) -> None:
    """Run a chain on shapes alone, so that each stage compiles while the next is traced."""
    with _compiling_threads() as pool, compiled_by(pool):
        chain()


@contextmanager
def compiled_by(compiler: Executor | None) -> Iterator[None]:
    """Set the thread pool that compiles stages in the background.

    With None, stages compile at once and return values, even inside `compile_ahead`. A chain needs
    that where it branches on a stage's result.
    """
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)
