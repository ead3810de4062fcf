"""Shielding ecgjax from what its caller has set: strict modes, meshes and shardings."""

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
def own_settings() -> Iterator[None]:
    """The equations broadcast and promote as NumPy does, and NaN pads a short signal.

    Constants and parameters go from the host to the signal's devices.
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
    """Run under ecgjax's own settings, and give results the signal's sharding."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings():
            result = function(*args, **kwargs)
        for given in (*args, *(value for name, value in kwargs.items() if name != "peaks")):
            if _is_split(given) or is_placed(given):
                result = jax.tree.map(functools.partial(_placed_like, given), result)
        return result

    return call


def whole(x: Any, but_first: bool = False) -> Any:
    """Not split along the explicit axes of a mesh, which windows and tiles would cut across.

    Outside a trace the array stays split, on the same mesh with automatic axes.
    """
    if is_placed(x) and isinstance(x.sharding, NamedSharding) and x.sharding.mesh.explicit_axes:
        mesh = x.sharding.mesh
        automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        return x if is_traced() else jax.device_put(x, x.sharding.update(mesh=automatic))
    if not _is_split(x):
        return x
    sharding = jax.typeof(x).sharding
    return reshard(x, sharding.update(spec=PartitionSpec(*sharding.spec[:but_first])))


def regrouped(x: Any, *shape: int) -> Any:
    """`x.reshape(shape)`, whose first axis is split as that of `x` is."""
    if not _is_split(x):
        return x.reshape(shape)
    sharding = jax.typeof(x).sharding
    return x.reshape(shape, out_sharding=sharding.update(spec=PartitionSpec(sharding.spec[0])))


def alike(tree: Any) -> Any:
    """Under shard_map, varying over all that any part does, as a scan's state will."""
    axes = frozenset().union(*map(_varying, jax.tree.leaves(tree)))

    def spread(x: Any) -> Any:
        return lax.pcast(x, tuple(axes - _varying(x)), to="varying") if axes - _varying(x) else x

    return jax.tree.map(spread, tree)


def _varying(x: Any) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, jax.core.Tracer) else frozenset()


def _is_split(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and any(jax.typeof(x).sharding.spec)


def _placed_like(given: Any, result: Any) -> Any:
    if _is_split(given):
        same = result.shape == given.shape
        return reshard(result, jax.typeof(given).sharding) if same else result
    if not is_placed(result):
        return result
    if result.shape == given.shape:
        return jax.device_put(result, given.sharding) if given.committed else result
    if isinstance(given.sharding, NamedSharding) and isinstance(result.sharding, NamedSharding):
        return jax.device_put(result, given.sharding.update(spec=result.sharding.spec))
    return result
