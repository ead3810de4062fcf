"""Distributing rows within one program: over its devices, and on each device over tiles."""

import math
import os
from collections.abc import Callable, Sequence
from itertools import compress
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, reshard

from ecgjax.execution.platforms import on_cpu

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

RowsFunction = Callable[..., list[Any]]


def is_single_device() -> bool:
    """Return whether the code being traced has no other device to distribute its rows to.

    That is so with one device, and inside a `shard_map` over all the axes of the mesh.
    """
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def padded_rows(xp: ModuleType, rows: Any, count: int) -> Any:
    """Pad `rows` to `count` rows by repeating the last one."""
    missing = count - len(rows)
    return xp.concatenate([rows, xp.repeat(rows[-1:], missing, axis=0)]) if missing else rows


def in_tiles(
    function: RowsFunction, mapped: Sequence[bool], max_rows: int, arguments: Any
) -> list[Any]:
    """Apply `function` to at most `max_rows` rows at a time, in a loop.

    Only the `mapped` arguments have a first axis of rows.
    """
    rows = [*compress(arguments, mapped)]
    count = len(rows[0])
    if count <= max_rows:
        return function(*arguments)
    tile_count = math.ceil(count / max_rows)
    size = max_rows if on_cpu() else math.ceil(count / tile_count)
    padded = (padded_rows(jnp, x, tile_count * size) for x in rows)
    tiles = [x.reshape(tile_count, size, *x.shape[1:]) for x in padded]

    def on_tile(tile: list[Any]) -> list[Any]:
        parts = iter(tile)
        return function(
            *(next(parts) if has else x for x, has in zip(arguments, mapped, strict=True))
        )

    return [x.reshape(tile_count * size, *x.shape[2:])[:count] for x in lax.map(on_tile, tiles)]


def lower_on_each_device(
    function: RowsFunction, mapped: Sequence[bool], context: Any, operands: Sequence[Any]
) -> Any:
    """Lower `function` so that each device of the program takes its own share of the rows."""
    # Inside `shard_map` the context has no `num_devices`.
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    if devices == 1:
        return mlir.lower_fun(function)(context, *operands)
    mesh, axes = _mesh_of([*compress(context.avals_in, mapped)], devices)
    split = PartitionSpec(axes)
    specs = tuple(split if has_rows else PartitionSpec() for has_rows in mapped)
    on_each = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)

    def distributed(*arguments: Any) -> list[Any]:
        count = len(next(compress(arguments, mapped)))
        padded = [
            padded_rows(jnp, x, count + -count % devices) if has_rows else x
            for x, has_rows in zip(arguments, mapped, strict=True)
        ]
        return [result[:count] for result in on_each(*padded)]

    # Drop the explicit sharding from the types, because rows could be neither padded nor sliced
    # with it.
    types = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    with jax.sharding.use_abstract_mesh(mesh):
        return mlir.lower_fun(distributed)(context.replace(avals_in=types), *operands)


def _mesh_of(rows: Sequence[Any], devices: int) -> tuple[AbstractMesh, tuple[Any, ...]]:
    """Return a mesh with automatic axes to distribute the rows over, and the names of its axes.

    It has the shape of the caller's mesh if the rows' types have one. The axes that already shard
    the rows are listed first.
    """
    sharding = max((x.sharding for x in rows), key=lambda s: (any(s.spec), not s.mesh.empty))
    mesh = AbstractMesh((devices,), ("rows",)) if sharding.mesh.empty else sharding.mesh
    first = jax.tree.leaves(sharding.spec[0])
    axes = *first, *(axis for axis in mesh.axis_names if axis not in first)
    return mesh.update(axis_types=(AxisType.Auto,) * len(axes)), axes


def sharded_like(x: Any, type_: Any) -> Any:
    """Shard `x` along explicit mesh axes in the same way as `type_`."""
    same = tuple(jax.typeof(x).sharding.spec) == tuple(type_.sharding.spec)
    return x if same else reshard(x, jax.typeof(x).sharding.update(spec=type_.sharding.spec))
