"""Shielding ecgjax from what its caller has set: strict modes, meshes and shardings."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, reshard

from ecgjax.execution import forks
from ecgjax.execution.arrays import is_traced

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def own_settings() -> Iterator[None]:
    """The equations broadcast and promote as NumPy does, and NaN pads a short signal."""
    forks.check()
    with ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        stack.enter_context(jax.debug_nans(False))
        stack.enter_context(jax.debug_infs(False))
        if not jax.sharding.get_abstract_mesh().empty and not is_traced():
            stack.enter_context(jax.set_mesh(None))
        yield


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Run under ecgjax's own settings, and shard results of the signal's shape as it was."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings():
            result = function(*args, **kwargs)
        for given in filter(_is_split, (*args, *kwargs.values())):
            result = jax.tree.map(functools.partial(_placed_like, given), result)
        return result

    return call


def whole(x: Any) -> Any:
    """Not split along the explicit axes of a mesh, which windows and tiles would cut across."""
    if not _is_split(x):
        return x
    return reshard(x, NamedSharding(jax.typeof(x).sharding.mesh, PartitionSpec()))


def alike(tree: Any) -> Any:
    """Under shard_map, varying over all that any part does, as a scan's state will."""
    tree = jax.tree.map(whole, tree)
    axes = frozenset().union(*map(_varying, jax.tree.leaves(tree)))

    def spread(x: Any) -> Any:
        return lax.pcast(x, tuple(axes - _varying(x)), to="varying") if axes - _varying(x) else x

    return jax.tree.map(spread, tree)


def _varying(x: Any) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, jax.core.Tracer) else frozenset()


def _is_split(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and any(jax.typeof(x).sharding.spec)


def _placed_like(given: Any, result: Any) -> Any:
    return reshard(result, jax.typeof(given).sharding) if result.shape == given.shape else result
