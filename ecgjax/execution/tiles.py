"""Running a batch in tiles, which are groups of rows that are processed at once.

On a CPU a tile has enough signals to fill the vector units, and few enough to stay in the
processor's cache. One compiled program then serves every batch size, and the working memory does
not grow with the batch. On an accelerator a tile has as many rows as fit in the memory budget.
"""

import math
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ecgjax.execution import compiling, platforms
from ecgjax.execution.arrays import array_module, is_traced
from ecgjax.execution.budget import Load, budget
from ecgjax.execution.callers import library_settings, unsharded
from ecgjax.execution.compiling import MAX_PROGRAMS, Static, compile_ahead, compiled, types
from ecgjax.execution.spreading import CORES, padded_rows

P = ParamSpec("P")
T = TypeVar("T")

DEFAULT_LOAD = Load()

Rows = tuple[Any, ...]  # pytrees whose arrays all have the same first axis


def tiled(chain: Callable[P, T], load: Load = DEFAULT_LOAD) -> Callable[P, T]:
    """Wrap a chain of stages so that it runs tile by tile on any number of rows.

    The chain takes its arguments as a stage does. For rows in host memory, the results are NumPy
    arrays on a CPU, and arrays on the default device on an accelerator. For rows that are traced or
    already on a device, the whole chain runs as one program.
    """

    def run(*rows: P.args, **shared: P.kwargs) -> T:
        if not len(jax.tree.leaves(rows)[0]):
            return _empty_results(run, rows, shared)
        static, arrays = compiling.split_static(chain, shared)
        if not is_traced(arrays) and array_module(rows) is np:
            return _from_host(static, arrays, rows, load)
        parts = jax.tree.map(partial(unsharded, keep_first_axis=True), rows)
        kind = types(jax.tree.leaves(parts)), budget(), compiling.environment()
        return _one_program(static, load.in_one_program(), kind)([*map(unsharded, arrays)], parts)

    return run


def _empty_results(run: Callable[..., T], rows: Rows, shared: dict[str, Any]) -> T:
    """Return the results for an empty batch, with the trailing shapes that one row would give."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), x.dtype), rows)
    results = jax.eval_shape(partial(run, **shared), *one)
    return jax.tree.map(lambda x: np.zeros((0, *x.shape[1:]), x.dtype), results)


# Few are kept, because each entry is a whole chain and may have a gradient too.
@lru_cache(MAX_PROGRAMS // 8)
def _one_program(chain: Static, load: Load, _kind: Hashable) -> Any:
    """Return the whole chain as one jitted function.

    `_kind` is only part of the cache key. Each kind of batch gets its own jitted function, so that
    its programs are released when it is evicted.
    """

    def of_row(arrays: list[Any], row: Rows) -> Any:
        tile = jax.tree.map(lambda x: x[None], row)
        return jax.tree.map(lambda x: x[0], chain.call(arrays, tile))

    try:
        from ecgjax.execution.rowwise import by_rows
    except (ImportError, AttributeError):
        # A later JAX may have moved the tables in which a primitive's rules are registered.
        return jax.jit(
            lambda x, rows: jax.lax.map(partial(of_row, x), rows, batch_size=load.tile())
        )
    return jax.jit(lambda arrays, rows: by_rows(of_row, arrays, rows, load))


def _from_host(chain: Static, arrays: list[Any], rows: Rows, load: Load) -> Any:
    """Run the chain tile by tile from Python, on rows in host memory."""
    rows = jax.tree.map(np.asarray, rows)
    arrays = [np.asarray(x) if getattr(x, "committed", False) else x for x in arrays]
    count = len(jax.tree.leaves(rows)[0])
    devices = 1 if count <= 2 or jax.default_device.value else jax.local_device_count()
    size = 1 if count <= 2 else load.tile()
    if not platforms.on_cpu():  # powers of two keep the number of programs small
        size = min(size, 2 ** math.ceil(math.log2(max(count / devices, 1))))
    size *= devices
    run = (
        partial(chain.call, arrays)
        if devices == 1
        else partial(_on_devices, chain=chain, arrays=arrays)
    )

    def tile_at(start: int) -> Rows:
        return jax.tree.map(lambda x: padded_rows(np, x[start : start + size], size), rows)

    shapes = tuple(x.shape[1:] for x in jax.tree.leaves(rows))
    if not (ready := _compiled_event(chain, size, shapes, compiling.settings())).is_set():
        compile_ahead(lambda: run(tile_at(0)))
        ready.set()
    if not platforms.on_cpu():
        return _on_accelerator(run, tile_at, count, size, devices)
    # There is one more thread than there are cores, so that no core is idle while a tile's results
    # are copied. Programs that span devices must be launched in the same order on all of them, and
    # therefore from one thread.
    threads = CORES + 1 if devices == 1 else 1
    return _in_threads(lambda start: run(tile_at(start)), count, size, threads)


@lru_cache(MAX_PROGRAMS // 4)
def _compiled_event(*_chain: Hashable) -> threading.Event:
    """Return the event that is set once the chain with this key has been compiled ahead."""
    return threading.Event()


def _over_local_devices() -> NamedSharding:
    return NamedSharding(Mesh(jax.local_devices(), ("rows",)), PartitionSpec("rows"))


@compiled
def _on_devices(tiles: Rows, *, chain: Static, arrays: list[Any]) -> Any:
    """Run the chain on one tile on each local device."""
    split = _over_local_devices()
    spread = jax.shard_map(
        mesh=split.mesh,
        in_specs=(PartitionSpec(), split.spec),
        out_specs=split.spec,
        check_vma=False,
    )
    return spread(chain.call)(arrays, tiles)


def _on_accelerator(
    run: Callable[[Rows], Any], tile_at: Callable[[int], Rows], count: int, size: int, devices: int
) -> Any:
    """Copy each tile to its device once, run it, and leave the results on the accelerator."""
    parts: list[Any] = []
    for start in range(0, count, size):
        tile = jax.device_put(tile_at(start), _over_local_devices() if devices > 1 else None)
        # Wait for the previous tile, so that only one tile at a time uses the memory budget.
        jax.block_until_ready(parts[-1:])
        parts.append(run(tile))
    if devices > 1:
        parts = jax.device_put(parts, jax.local_devices()[0])
    return parts[0] if count == size else _concatenated(parts, count)


@partial(jax.jit, static_argnums=1)
def _concatenated(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(x)[:count], *parts)


def _in_threads(run_from: Callable[[int], Any], count: int, size: int, threads: int) -> Any:
    """Run the tiles in a thread pool, and collect their results in NumPy arrays."""
    x64, device, platform = jax.enable_x64.value, jax.default_device.value, platforms.chosen()
    lock, results = threading.Lock(), list[Any]()

    def compute(start: int) -> Any:
        return jax.tree.map(lambda x: np.asarray(x)[: count - start], run_from(start))

    def gather(start: int) -> None:
        with (  # the caller's contexts do not apply in other threads
            jax.enable_x64(x64),
            jax.default_device(device),
            platforms.tracing_for(platform),
            library_settings(),
        ):
            tile = compute(start)
        with lock:
            if not results:
                results.append(
                    jax.tree.map(lambda x: _aligned_empty((count, *x.shape[1:]), x.dtype), tile)
                )
        for result, part in zip(jax.tree.leaves(results), jax.tree.leaves(tile), strict=True):
            result[start : start + size] = part

    if count <= size:
        return compute(0)
    list(_pool(threads).map(gather, range(0, count, size)))
    return results[0]


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """Return a thread pool that is reused, because a new thread starts with cold memory."""
    return ThreadPoolExecutor(threads, "ecgjax")


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array aligned to 64 bytes, which JAX accepts without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
