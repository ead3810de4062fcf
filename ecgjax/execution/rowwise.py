"""A function of each row of a batch, as one JAX primitive.

Its derivative, its transpose and a batch of it are functions of each row again. So whatever a
caller wraps around it, the rows reach the lowering together. There the platform and the devices
are known, and the rows are shared out and cut into tiles. A gradient keeps nothing but the rows,
and goes through the forward pass again, tile by tile.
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
from ecgjax.execution.callers import alike, own_settings, regrouped, whole
from ecgjax.execution.compiling import types
from ecgjax.execution.flags import Flags, merged, of_some, others

_by_rows = Primitive("ecgjax_by_rows")
_by_rows.multiple_results = True


@dataclass(frozen=True, eq=False)
class Work:
    function: Callable[..., list[Any]]  # of one row, and traced anew for each platform and mesh
    mapped: Flags  # which arguments have rows; the others are shared
    results: tuple[tuple[tuple[int, ...], Any], ...]  # their shapes and types for one row
    load: Load
    platform: str | None

    def on_rows(self, *arguments: Any) -> list[Any]:
        of_rows = of_some(self.function, self.mapped, others(arguments, self.mapped))
        return for_each(of_rows)(*compress(arguments, self.mapped))

    def count(self, arguments: Sequence[Any]) -> int:
        return next(compress(arguments, self.mapped)).shape[0]

    def one_row(self, arguments: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
        pairs = zip(arguments, self.mapped, strict=True)
        return [jax.ShapeDtypeStruct(x.shape[has:], x.dtype) for x, has in pairs]


def by_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any, load: Load) -> Any:
    """`jax.vmap(function, (None, 0))(shared, rows)`, in tiles."""
    leaves, tree = jax.tree.flatten(alike((shared, rows)))
    mapped = tuple(index >= len(jax.tree.leaves(shared)) for index in range(len(leaves)))

    def of_leaves(*leaves: Any) -> Any:
        # JAX would trace anew for each of its two ways to say that there is no mesh.
        with own_settings(), jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(*jax.tree.unflatten(tree, leaves))

    work = Work(lambda *x: jax.tree.leaves(of_leaves(*x)), mapped, (), load, platforms.chosen())
    with platforms.tracing_for(platforms.current()):
        results, structure = jax.tree.flatten(jax.eval_shape(of_leaves, *work.one_row(leaves)))
    work = replace(work, results=types(results))
    return jax.tree.unflatten(structure, _by_rows.bind(*leaves, work=work))


def _results(*arguments: Any, work: Work) -> list[Any]:
    """Split over a mesh as the rows are."""
    rows = max(compress(arguments, work.mapped), key=lambda x: any(x.sharding.spec))
    split = rows.sharding.update(spec=PartitionSpec(rows.sharding.spec[0]))
    return [
        rows.update(shape=(rows.shape[0], *shape), dtype=dtype, weak_type=False, sharding=split)
        for shape, dtype in work.results
    ]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, work: Work) -> Any:
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    tangents, load = [*compress(tangents, moving)], work.load.with_gradient()

    def pushed(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        at, changes = arguments[: len(moving)], arguments[len(moving) :]
        of_moving = of_some(function, moving, others(at, moving))
        return jax.jvp(of_moving, [*compress(at, moving)], [*changes])

    derivative = replace(work, mapped=(*work.mapped, *compress(work.mapped, moving)), load=load)
    both, (noting, noted) = [*primals, *tangents], _notes_of_motion()
    with platforms.tracing_for(work.platform or platforms.current()):
        # What fits in one tile is quicker kept than worked out again.
        if work.count(primals) <= load.tile() and spreading.is_alone():
            results, changes = pushed(noting(work.on_rows), both)
            moved = tuple(noted) or (False,) * len(results)
            changes = [*compress(changes, moved)]
        else:
            jax.eval_shape(
                lambda row: pushed(noting(work.function), row)[0], derivative.one_row(both)
            )
            moved = tuple(noted) or (False,) * len(work.results)
            derivative = replace(
                derivative,
                function=lambda *row: [*compress(pushed(work.function, row)[1], moved)],
                results=tuple(compress(work.results, moved)),
            )
            results = _by_rows.bind(*primals, work=work)
            changes = _by_rows.bind(*both, work=derivative)
    still = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in others(results, moved)]
    return results, merged(moved, changes, still)


def _notes_of_motion() -> tuple[Callable[..., Any], list[bool]]:
    """A wrapper for a function, and a list of which of its results turn out to have a derivative.

    The others get a symbolic zero. An array of zeros would send JAX on to differentiate all that
    follows from them, such as the beats.
    """
    moved: list[bool] = []

    def note(results: Any, tangents: Any) -> Any:
        moved.extend(not isinstance(x, SymbolicZero) for x in tangents[0])
        return results[0], tangents[0]

    probe = jax.custom_jvp(lambda results: results)
    probe.defjvp(note, symbolic_zeros=True)
    return lambda function: lambda *arguments: probe(function(*arguments)), moved


def _transpose(cotangents: Sequence[Any], *arguments: Any, work: Work) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    given = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(given):
        return [None] * len(arguments)
    fixed, unknown = others(arguments, linear), [x.aval for x in compress(arguments, linear)]
    has_rows = tuple(compress(work.mapped, linear))
    of_unknown = types(replace(work, mapped=has_rows).one_row(unknown))

    def pull(*row: Any) -> list[Any]:
        function = of_some(work.function, linear, row[: len(fixed)])
        like = alike(([jnp.zeros(*type_) for type_ in of_unknown], row))[0]
        transposed = jax.linear_transpose(lambda *x: [*compress(function(*x), given)], *like)
        return [*transposed([*row[len(fixed) :]])]

    mapped = *others(work.mapped, linear), *[True] * sum(given)
    backward = replace(work, function=pull, mapped=mapped, results=of_unknown)
    gradients = _by_rows.bind(*fixed, *compress(cotangents, given), work=backward)
    gradients = [
        spreading.typed_like(x if has else x.sum(0), aval)
        for x, has, aval in zip(gradients, has_rows, unknown, strict=True)
    ]
    return merged(linear, gradients, [None] * len(fixed))


def _batch(batch: Any, arguments: Sequence[Any], axes: Sequence[Any], *, work: Work) -> Any:
    batched = [axis is not None for axis in axes]
    if not any(batched):
        return _by_rows.bind(*arguments, work=work), [None] * len(work.results)
    if not any(compress(batched, work.mapped)):  # each row is fitted once, for all the parameters
        each = jax.vmap(work.function, list(axes))
        results = tuple(((batch.size, *shape), dtype) for shape, dtype in work.results)
        wide = replace(work, function=each, results=results, load=work.load.times(batch.size))
        return _by_rows.bind(*map(whole, arguments), work=wide), [1] * len(results)

    def as_rows(x: Any, axis: int | None, has_rows: bool) -> Any:
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        x = whole(x if has_rows else x[:, None], but_first=True)
        x = jnp.broadcast_to(x, (batch.size, count, *x.shape[2:]))
        return regrouped(x, batch.size * count, *x.shape[2:])

    count = next(
        x.shape[axis == 0] for x, axis, has in zip(arguments, axes, work.mapped, strict=True) if has
    )
    mapped = tuple(a or b for a, b in zip(work.mapped, batched, strict=True))
    rows = [
        as_rows(x, axis, has) if has or axis is not None else x
        for x, axis, has in zip(arguments, axes, work.mapped, strict=True)
    ]
    results = _by_rows.bind(*rows, work=replace(work, mapped=mapped))
    return [regrouped(x, batch.size, count, *x.shape[1:]) for x in results], [0] * len(results)


def _run(*arguments: Any, work: Work) -> list[Any]:
    with own_settings():
        return spreading.in_tiles(work.on_rows, work.mapped, work.load.tile(), arguments)


def _lower(context: Any, *arguments: Any, work: Work) -> Any:
    def run(*arguments: Any) -> list[Any]:
        with platforms.tracing_for(work.platform or platforms.lowered_for(context)):
            return _run(*arguments, work=work)

    return spreading.lower_on_each_device(run, work.mapped, context, arguments)


_by_rows.def_impl(_run)
_by_rows.def_abstract_eval(_results)
ad.primitive_jvps[_by_rows] = _jvp
ad.primitive_transposes[_by_rows] = _transpose
batching.fancy_primitive_batchers[_by_rows] = _batch
mlir.register_lowering(_by_rows, _lower)
