"""A JAX primitive that applies a function to each row of a batch.

The derivative, the transpose and the `vmap` of the primitive are instances of it again. So whatever
transformations the caller applies, all the rows reach the lowering together. At that point the
platform and the devices are known, and the rows are distributed over the devices and cut into
tiles. A gradient stores only the rows, and recomputes the forward pass tile by tile.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from ecgjax.execution import platforms, spreading
from ecgjax.execution.arrays import for_each
from ecgjax.execution.budget import Load
from ecgjax.execution.callers import library_settings, reshape_sharded, unify_varying, unsharded
from ecgjax.execution.compiling import types
from ecgjax.execution.flags import Flags, bind_unflagged, merged, unflagged

_by_rows = Primitive("ecgjax_by_rows")
_by_rows.multiple_results = True


@dataclass(frozen=True, eq=False)
class Work:
    """The parameter of the primitive: the function to apply, and how to apply it.

    Attributes:
        function: The function of one row. It is traced again for each platform and mesh.
        mapped: For each argument, whether it has a first axis of rows. The others are shared.
        results: The shape and dtype of each result for one row.
        load: The resources that one row needs.
        platform: The platform that `platforms.tracing_for` had set, if any.
    """

    function: Callable[..., list[Any]]
    mapped: Flags
    results: tuple[tuple[tuple[int, ...], Any], ...]
    load: Load
    platform: str | None

    def on_rows(self, *arguments: Any) -> list[Any]:
        """Apply the function to all the given rows at once."""
        of_rows = bind_unflagged(self.function, self.mapped, unflagged(arguments, self.mapped))
        return for_each(of_rows)(*compress(arguments, self.mapped))

    def count(self, arguments: Sequence[Any]) -> int:
        """Return the number of rows."""
        return next(compress(arguments, self.mapped)).shape[0]

    def one_row(self, arguments: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        """Return the shapes and dtypes of the arguments for a single row."""
        pairs = zip(arguments, self.mapped, strict=True)
        return [jax.ShapeDtypeStruct(x.shape[has:], x.dtype) for x, has in pairs]


def by_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, load: Load) -> Any:
    """Compute `jax.vmap(function, (None, 0))(shared, rows)` tile by tile."""
    leaves, tree = jax.tree.flatten(unify_varying((shared, rows)))
    mapped = tuple(index >= len(jax.tree.leaves(shared)) for index in range(len(leaves)))

    def of_leaves(*leaves: Any) -> Any:
        # JAX has two ways to represent the absence of a mesh, and would trace once for each.
        # Setting the current mesh explicitly avoids that.
        with library_settings(), jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(*jax.tree.unflatten(tree, leaves))

    work = Work(lambda *x: jax.tree.leaves(of_leaves(*x)), mapped, (), load, platforms.chosen())
    with platforms.tracing_for(platforms.current()):
        results, structure = jax.tree.flatten(jax.eval_shape(of_leaves, *work.one_row(leaves)))
    work = replace(work, results=types(results))
    return jax.tree.unflatten(structure, _by_rows.bind(*leaves, work=work))


def _abstract_eval(*arguments: Any, work: Work) -> list[Any]:
    """Return the types of the results, whose first axis is sharded like that of the rows."""
    rows = max(compress(arguments, work.mapped), key=lambda x: any(x.sharding.spec))
    split = rows.sharding.update(spec=PartitionSpec(rows.sharding.spec[0]))
    return [
        rows.update(shape=(rows.shape[0], *shape), dtype=dtype, weak_type=False, sharding=split)
        for shape, dtype in work.results
    ]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, work: Work) -> Any:
    """Return the results and their tangents.

    An argument or a result is called active if its tangent is not a symbolic zero.
    """
    active_in = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    tangents, load = [*compress(tangents, active_in)], work.load.with_gradient()

    def push_forward(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        point, derivatives = arguments[: len(active_in)], arguments[len(active_in) :]
        of_active = bind_unflagged(function, active_in, unflagged(point, active_in))
        return jax.jvp(of_active, [*compress(point, active_in)], [*derivatives])

    derivative = replace(work, mapped=(*work.mapped, *compress(work.mapped, active_in)), load=load)
    both, (recording, recorded) = [*primals, *tangents], _activity_recorder()
    with platforms.tracing_for(work.platform or platforms.current()):
        # If the rows fit in one tile, storing the intermediates is faster than recomputing them.
        if work.count(primals) <= load.tile() and spreading.is_single_device():
            results, derivatives = push_forward(recording(work.on_rows), both)
            active_out = tuple(recorded) or (False,) * len(results)
            derivatives = [*compress(derivatives, active_out)]
        else:
            jax.eval_shape(
                lambda row: push_forward(recording(work.function), row)[0], derivative.one_row(both)
            )
            active_out = tuple(recorded) or (False,) * len(work.results)
            derivative = replace(
                derivative,
                function=lambda *row: [*compress(push_forward(work.function, row)[1], active_out)],
                results=tuple(compress(work.results, active_out)),
            )
            results = _by_rows.bind(*primals, work=work)
            derivatives = _by_rows.bind(*both, work=derivative)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in unflagged(results, active_out)]
    return results, merged(active_out, derivatives, zeros)


def _activity_recorder() -> tuple[Callable[..., Any], list[bool]]:
    """Return a function wrapper, and a list in which it records which results are active.

    The list is filled when the wrapped function is differentiated. `_jvp` gives the inactive
    results a symbolic zero. With an array of zeros, JAX would go on to differentiate everything
    that is computed from them, such as the beats.
    """
    active_out: list[bool] = []

    def record(results: Any, tangents: Any) -> Any:
        active_out.extend(not isinstance(x, SymbolicZero) for x in tangents[0])
        return results[0], tangents[0]

    probe = jax.custom_jvp(lambda results: results)
    probe.defjvp(record, symbolic_zeros=True)
    return lambda function: lambda *arguments: probe(function(*arguments)), active_out


def _transpose(cotangents: Sequence[Any], *arguments: Any, work: Work) -> list[Any]:
    """Return the cotangents of the linear arguments. Shared ones are summed over the rows."""
    linear = tuple(map(ad.is_undefined_primal, arguments))
    given = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(given):
        return [None] * len(arguments)
    fixed = unflagged(arguments, linear)
    linear_avals = [x.aval for x in compress(arguments, linear)]
    has_rows = tuple(compress(work.mapped, linear))
    linear_types = types(replace(work, mapped=has_rows).one_row(linear_avals))

    def pull_back(*row: Any) -> list[Any]:
        function = bind_unflagged(work.function, linear, row[: len(fixed)])
        like = unify_varying(([jnp.zeros(*type_) for type_ in linear_types], row))[0]
        transposed = jax.linear_transpose(lambda *x: [*compress(function(*x), given)], *like)
        return [*transposed([*row[len(fixed) :]])]

    mapped = *unflagged(work.mapped, linear), *[True] * sum(given)
    backward = replace(work, function=pull_back, mapped=mapped, results=linear_types)
    gradients = _by_rows.bind(*fixed, *compress(cotangents, given), work=backward)
    gradients = [
        spreading.sharded_like(x if has else x.sum(0), aval)
        for x, has, aval in zip(gradients, has_rows, linear_avals, strict=True)
    ]
    return merged(linear, gradients, [None] * len(fixed))


def _batch(batch: Any, arguments: Sequence[Any], axes: Sequence[Any], *, work: Work) -> Any:
    """Implement `vmap`. The new axis joins the rows, unless only shared arguments have it."""
    batched = [axis is not None for axis in axes]
    if not any(batched):
        return _by_rows.bind(*arguments, work=work), [None] * len(work.results)
    if not any(compress(batched, work.mapped)):
        # Only shared arguments, such as the parameters, are batched. With the `vmap` inside the
        # function, each row's model is fitted once for all sets of parameters.
        each = jax.vmap(work.function, list(axes))
        results = tuple(((batch.size, *shape), dtype) for shape, dtype in work.results)
        wide = replace(work, function=each, results=results, load=work.load.times(batch.size))
        return _by_rows.bind(*map(unsharded, arguments), work=wide), [1] * len(results)

    def as_rows(x: Any, axis: int | None, has_rows: bool) -> Any:
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        x = unsharded(x if has_rows else x[:, None], keep_first_axis=True)
        x = jnp.broadcast_to(x, (batch.size, count, *x.shape[2:]))
        return reshape_sharded(x, batch.size * count, *x.shape[2:])

    count = next(
        x.shape[axis == 0] for x, axis, has in zip(arguments, axes, work.mapped, strict=True) if has
    )
    mapped = tuple(a or b for a, b in zip(work.mapped, batched, strict=True))
    rows = [
        as_rows(x, axis, has) if has or axis is not None else x
        for x, axis, has in zip(arguments, axes, work.mapped, strict=True)
    ]
    results = _by_rows.bind(*rows, work=replace(work, mapped=mapped))
    return [reshape_sharded(x, batch.size, count, *x.shape[1:]) for x in results], [0] * len(
        results
    )


def _run(*arguments: Any, work: Work) -> list[Any]:
    with library_settings():
        return spreading.in_tiles(work.on_rows, work.mapped, work.load.tile(), arguments)


def _lower(context: Any, *arguments: Any, work: Work) -> Any:
    def run(*arguments: Any) -> list[Any]:
        with platforms.tracing_for(work.platform or platforms.lowered_for(context)):
            return _run(*arguments, work=work)

    return spreading.lower_on_each_device(run, work.mapped, context, arguments)


_by_rows.def_impl(_run)
_by_rows.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_by_rows] = _jvp
ad.primitive_transposes[_by_rows] = _transpose
batching.fancy_primitive_batchers[_by_rows] = _batch
mlir.register_lowering(_by_rows, _lower)
