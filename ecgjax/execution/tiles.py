"""Running a batch tile by tile.

On a CPU a tile is enough signals to fill the vector units, and few enough to stay in the cache.
One compiled program then serves every batch size, and memory does not grow with the batch.
On an accelerator it is as many as a budget of memory holds.
"""

import math
import threading
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ecgjax.execution import platforms
from ecgjax.execution.arrays import array_module, is_traced
from ecgjax.execution.budget import Load, budget
from ecgjax.execution.callers import own_settings, whole
from ecgjax.execution.compiling import MOST_PROGRAMS, Stage, compile_ahead, compiled, types
from ecgjax.execution.spreading import CORES, filled

LIGHT = Load()


def run(function: Stage, static: Hashable, shared: Any, rows: Any, load: Load = LIGHT) -> Any:
    """`function(static, shared, tile)`, made of stages, over the first axis of all of `rows`."""
    if is_traced(shared) or array_module(rows) is jnp:
        rows = jax.tree.map(partial(whole, but_first=True), rows)
        kind = types(jax.tree.leaves(rows)), budget(), platforms.has_shortcuts()
        return _in_graph(function, static, load, kind)(jax.tree.map(whole, shared), rows)
    count, devices = len(jax.tree.leaves(rows)[0]), jax.local_device_count()
    if count <= 2:
        return _in_threads(function, static, shared, rows, 1, CORES)
    # One more than there are cores, so that none waits while a tile is copied out.
    size, threads = load.tile(), CORES + 1
    if not platforms.on_cpu():  # few sizes, so few programs; one thread, so one budget
        size, threads = min(size, 2 ** math.ceil(math.log2(max(count / devices, 1)))), 1
    if devices == 1 or jax.default_device.value:
        return _in_threads(function, static, shared, rows, size, threads)
    # One thread, since programs that span devices must be launched in one order.
    return _in_threads(_on_devices, (function, static), shared, rows, size * devices, 1)


@compiled
def _on_devices(what: tuple[Stage, Hashable], shared: Any, tiles: Any) -> Any:
    """One tile on each local device."""
    mesh, rows = Mesh(jax.local_devices(), ("rows",)), PartitionSpec("rows")
    spread = jax.shard_map(
        mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
    )
    function, static = what
    return spread(partial(function, static))(shared, tiles)


@lru_cache(MOST_PROGRAMS // 8)  # each is a whole chain, and may have a gradient too
def _in_graph(function: Stage, static: Hashable, load: Load, _kind: Hashable) -> Any:
    """A jit for each kind of batch, whose programs are released with it."""

    def of_row(shared: Any, row: Any) -> Any:
        tile = jax.tree.map(lambda x: x[None], row)
        return jax.tree.map(lambda x: x[0], function(static, shared, tile))

    try:
        from ecgjax.execution.rowwise import by_rows
    except (ImportError, AttributeError):  # in a JAX that has moved the rules of its primitives
        return jax.jit(
            lambda x, rows: jax.lax.map(partial(of_row, x), rows, batch_size=load.tile())
        )
    return jax.jit(lambda shared, rows: by_rows(of_row, shared, rows, load))


@lru_cache(MOST_PROGRAMS // 4)
def _readiness(*_chain: Hashable) -> threading.Event:
    return threading.Event()


def _in_threads(
    function: Stage, static: Hashable, shared: Any, rows: Any, size: int, threads: int
) -> Any:
    rows = jax.tree.map(np.asarray, rows)
    shared = jax.tree.map(lambda x: np.asarray(x) if getattr(x, "committed", 0) else x, shared)
    x64, device, platform = jax.enable_x64.value, jax.default_device.value, platforms.chosen()
    count, lock = len(jax.tree.leaves(rows)[0]), threading.Lock()
    results: list[Any] = []

    def tile_at(start: int) -> Any:
        return jax.tree.map(lambda x: filled(np, x[start : start + size], size), rows)

    def compute(start: int) -> Any:
        tile = function(static, shared, tile_at(start))
        return jax.tree.map(lambda x: np.asarray(x)[: count - start], tile)

    def gather(start: int) -> None:
        with (  # a caller's `with` does not reach other threads
            jax.enable_x64(x64),
            jax.default_device(device),
            platforms.tracing_for(platform),
            own_settings(),
        ):
            tile = compute(start)
        with lock:
            if not results:
                results.append(
                    jax.tree.map(lambda x: _aligned((count, *x.shape[1:]), x.dtype), tile)
                )
        for result, part in zip(jax.tree.leaves(results), jax.tree.leaves(tile), strict=True):
            result[start : start + size] = part

    tile = tuple(x.shape[1:] for x in jax.tree.leaves(rows))
    if not (ready := _readiness(function, static, size, tile, platforms.settings())).is_set():
        compile_ahead(function, static, shared, tile_at(0))
        ready.set()
    if count <= size:
        return compute(0)
    list(_pool(threads).map(gather, range(0, count, size)))
    return results[0]


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept, since a new thread's memory is cold."""
    return ThreadPoolExecutor(threads, "ecgjax")


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX takes without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
