"""Sharing rows out within one program: among its devices, and on each among tiles."""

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

OfRows = Callable[..., list[Any]]


def is_alone() -> bool:
    """Whether a program has no other device to share its rows with."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def filled(xp: ModuleType, rows: Any, count: int) -> Any:
    """`count` rows, the last one repeated as often as that takes."""
    missing = count - len(rows)
    return xp.concatenate([rows, xp.repeat(rows[-1:], missing, axis=0)]) if missing else rows


def in_tiles(function: OfRows, mapped: Sequence[bool], most: int, arguments: Any) -> list[Any]:
    """`function` on `most` rows at a time. Only the `mapped` arguments have rows."""
    rows = [*compress(arguments, mapped)]
    count = len(rows[0])
    if count <= most:
        return function(*arguments)
    trips = math.ceil(count / most)
    size = most if on_cpu() else math.ceil(count / trips)
    tiles = [filled(jnp, x, trips * size).reshape(trips, size, *x.shape[1:]) for x in rows]

    def on_tile(tile: list[Any]) -> list[Any]:
        own = iter(tile)
        return function(
            *(next(own) if has else x for x, has in zip(arguments, mapped, strict=True))
        )

    return [x.reshape(trips * size, *x.shape[2:])[:count] for x in lax.map(on_tile, tiles)]


def lower_on_each_device(
    function: OfRows, mapped: Sequence[bool], context: Any, operands: Sequence[Any]
) -> Any:
    """Lower `function` so that each device of the program takes its own share of the rows."""
    devices = getattr(context.module_context.axis_context, "num_devices", 1)  # none in shard_map
    if devices == 1:
        return mlir.lower_fun(function)(context, *operands)
    mesh, axes = _mesh_of([*compress(context.avals_in, mapped)], devices)
    split = PartitionSpec(axes)
    specs = tuple(split if has_rows else PartitionSpec() for has_rows in mapped)
    on_each = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)

    def shared_out(*arguments: Any) -> list[Any]:
        count = len(next(compress(arguments, mapped)))
        even = [
            filled(jnp, x, count + -count % devices) if has_rows else x
            for x, has_rows in zip(arguments, mapped, strict=True)
        ]
        return [result[:count] for result in on_each(*even)]

    # Without the types of explicit axes, under which rows could be neither padded nor cut.
    types = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    with jax.sharding.use_abstract_mesh(mesh):
        return mlir.lower_fun(shared_out)(context.replace(avals_in=types), *operands)


def _mesh_of(rows: Sequence[Any], devices: int) -> tuple[AbstractMesh, tuple[Any, ...]]:
    """The caller's mesh if the rows' types tell it, and its axes: first those that split them."""
    sharding = max((x.sharding for x in rows), key=lambda s: (any(s.spec), not s.mesh.empty))
    mesh = AbstractMesh((devices,), ("rows",)) if sharding.mesh.empty else sharding.mesh
    first = jax.tree.leaves(sharding.spec[0])
    axes = *first, *(axis for axis in mesh.axis_names if axis not in first)
    return mesh.update(axis_types=(AxisType.Auto,) * len(axes)), axes


def typed_like(x: Any, type_: Any) -> Any:
    """Split along explicit axes as the type is."""
    same = tuple(jax.typeof(x).sharding.spec) == tuple(type_.sharding.spec)
    return x if same else reshard(x, jax.typeof(x).sharding.update(spec=type_.sharding.spec))
