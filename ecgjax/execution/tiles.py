"""Running a batch tile by tile.

On a CPU a tile is enough signals to fill the vector units, and few enough to stay in the cache.
One compiled program then serves every batch size, and memory does not grow with the batch.
"""

import math
import os
import threading
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from ecgjax.execution import scan
from ecgjax.execution.arrays import array_module, is_traced
from ecgjax.execution.callers import alike, own_settings
from ecgjax.execution.compiling import Stage, compile_ahead, compiled

CPU_TILE = 32  # LLVM unrolls a loop over fewer signals into scalar code
ACCELERATOR_TILE = 512
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

# Once glibc has freed a block this large, it reuses smaller ones and maps no fresh pages for them.
LARGEST_REUSED = 31 * 2**20

_compiled: set[Hashable] = set()


def run(function: Stage, static: Hashable, shared: Any, rows: Any, bulk: int = 1) -> Any:
    """`function(static, shared, tile)`, made of stages, over the first axis of all of `rows`.

    A row takes the room of `bulk` signals. Past 32 MB a tile is slow: it gets fresh pages.
    """
    count, devices = len(jax.tree.leaves(rows)[0]), jax.local_device_count()
    size = math.ceil((CPU_TILE if scan.on_cpu() else ACCELERATOR_TILE) / bulk)
    if is_traced(shared, rows) or (devices == 1 and array_module(rows) is jnp):
        return _in_graph(function, static, min(size, count), *alike((shared, rows)))
    if count <= 2:
        return _in_threads(function, static, shared, rows, 1, CORES)
    if not scan.on_cpu():
        size = min(size, 2 ** math.ceil(math.log2(max(count / devices, 1))))
    if devices == 1:
        # One more than there are cores, so that none waits while a tile is copied out.
        return _in_threads(function, static, shared, rows, size, CORES + 1)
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


@partial(jax.jit, static_argnums=(0, 1, 2))
def _in_graph(function: Stage, static: Hashable, size: int, shared: Any, rows: Any) -> Any:
    count = len(jax.tree.leaves(rows)[0])
    if count == size:
        return function(static, shared, rows)
    # XLA runs independent loops at the same time, but compiles each: worth it for many tiles.
    loops = min(CORES, 2) if scan.on_cpu() and count >= 8 * size else 1
    per_loop = math.ceil(count / size / loops)
    tiles = jax.tree.map(
        lambda x: _fill(jnp, x, loops * per_loop * size).reshape(loops, -1, size, *x.shape[1:]),
        rows,
    )
    parts = [
        lax.map(partial(function, static, shared), jax.tree.map(lambda x, i=i: x[i], tiles))
        for i in range(loops)
    ]
    return jax.tree.map(lambda *x: jnp.concatenate(x).reshape(-1, *x[0].shape[2:])[:count], *parts)


def _in_threads(
    function: Stage, static: Hashable, shared: Any, rows: Any, size: int, threads: int
) -> Any:
    (shared, rows), x64 = jax.tree.map(np.asarray, (shared, rows)), jax.enable_x64.value
    count, lock = len(jax.tree.leaves(rows)[0]), threading.Lock()
    results: list[Any] = []

    def tile_at(start: int) -> Any:
        return jax.tree.map(lambda x: _fill(np, x[start : start + size], size), rows)

    def compute(start: int) -> Any:
        tile = function(static, shared, tile_at(start))
        return jax.tree.map(lambda x: np.asarray(x)[: count - start], tile)

    def gather(start: int) -> None:
        with jax.enable_x64(x64), own_settings():  # a caller's `with` does not reach other threads
            tile = compute(start)
        with lock:
            if not results:
                results.append(
                    jax.tree.map(lambda x: _aligned((count, *x.shape[1:]), x.dtype), tile)
                )
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(tile), strict=True):
            whole[start : start + size] = part

    program = function, static, size, x64, *(x.shape[1:] for x in jax.tree.leaves(rows))
    if program not in _compiled:  # or every thread would compile it
        compile_ahead(function, static, shared, tile_at(0))
        _compiled.add(program)
        np.empty(LARGEST_REUSED, np.uint8)
    if count <= size:
        return compute(0)
    list(_pool(threads).map(gather, range(0, count, size)))
    return results[0]


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept, since a new thread's memory is cold."""
    return ThreadPoolExecutor(threads, "ecgjax")


def _fill(xp: ModuleType, rows: Any, count: int) -> Any:
    """`count` rows, the last one repeated as often as that takes."""
    missing = count - len(rows)
    return xp.concatenate([rows, xp.repeat(rows[-1:], missing, axis=0)]) if missing else rows


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX takes without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
