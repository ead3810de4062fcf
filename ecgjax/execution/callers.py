"""Isolating ecgjax from the caller's JAX configuration: strict modes, meshes and shardings."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, reshard

from ecgjax.execution import forks
from ecgjax.execution.arrays import is_placed, is_traced

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def library_settings() -> Iterator[None]:
    """Override the caller's JAX settings with those that ecgjax needs.

    The equations rely on JAX's default broadcasting and type promotion. Short signals are padded
    with NaN, so the checks for NaN and infinity are off. Transfers are allowed, because constants
    and parameters are copied from the host to the signal's devices. Outside a trace, the caller's
    mesh is unset.
    """
    forks.check()
    with ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.debug_nans(False))
        stack.enter_context(jax.debug_infs(False))
        stack.enter_context(jax.transfer_guard_host_to_device("allow"))
        stack.enter_context(jax.transfer_guard_device_to_device("allow"))
        if not jax.sharding.get_abstract_mesh().empty and not is_traced():
            stack.enter_context(jax.set_mesh(None))
        yield


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function run under `library_settings` and shard results like its input."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with library_settings():
            result = function(*args, **kwargs)
        for given in (*args, *(value for name, value in kwargs.items() if name != "peaks")):
            if _is_sharded_tracer(given) or is_placed(given):
                result = jax.tree.map(functools.partial(_placed_like, given), result)
        return result

    return call


def unsharded(x: Any, keep_first_axis: bool = False) -> Any:
    """Remove the sharding of `x` along a mesh's explicit axes.

    Windows and tiles would cut across the shards. A traced array is replicated, except along its
    first axis if `keep_first_axis` is set. Outside a trace the array keeps its shards, and moves to
    the same mesh with automatic axes.
    """
    if is_placed(x) and isinstance(x.sharding, NamedSharding) and x.sharding.mesh.explicit_axes:
        mesh = x.sharding.mesh
        automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        return x if is_traced() else jax.device_put(x, x.sharding.update(mesh=automatic))
    if not _is_sharded_tracer(x):
        return x
    sharding = jax.typeof(x).sharding
    return reshard(x, sharding.update(spec=PartitionSpec(*sharding.spec[:keep_first_axis])))


def reshape_sharded(x: Any, *shape: int) -> Any:
    """Reshape `x`, and keep the sharding of its first axis on the first axis of the result."""
    if not _is_sharded_tracer(x):
        return x.reshape(shape)
    sharding = jax.typeof(x).sharding
    return x.reshape(shape, out_sharding=sharding.update(spec=PartitionSpec(sharding.spec[0])))


def unify_varying(tree: Any) -> Any:
    """Under `shard_map`, mark every leaf as varying over each mesh axis that any leaf varies over.

    A scan's state comes to vary over all of those axes, and its type must not change between steps.
    """
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(tree)))

    def cast(x: Any) -> Any:
        missing = axes - _varying_axes(x)
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, tree)


def _varying_axes(x: Any) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, jax.core.Tracer) else frozenset()


def _is_sharded_tracer(x: Any) -> bool:
    """Return whether `x` is traced, and sharded along an explicit mesh axis."""
    return isinstance(x, jax.core.Tracer) and any(jax.typeof(x).sharding.spec)


def _placed_like(given: Any, result: Any) -> Any:
    """Give `result` the devices and sharding of the input `given`, as far as its shape allows."""
    if _is_sharded_tracer(given):
        same = result.shape == given.shape
        return reshard(result, jax.typeof(given).sharding) if same else result
    if not is_placed(result):
        return result
    if result.shape == given.shape:
        return jax.device_put(result, given.sharding) if given.committed else result
    if isinstance(given.sharding, NamedSharding) and isinstance(result.sharding, NamedSharding):
        return jax.device_put(result, given.sharding.update(spec=result.sharding.spec))
    return result
