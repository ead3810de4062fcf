"""A filter's scans as a JAX primitive, which has one lowering for a CPU and one for a GPU.

Both lowerings need the whole loop, with the signals side by side, and JAX's transformations would
take it apart. So the primitive holds the program of one signal, and its derivative and its
transpose are such primitives again. Batching only adds signals, on the last axis of the arguments.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, groupby
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import PartitionSpec

from ecgjax.execution import platforms
from ecgjax.execution.cpu import loops
from ecgjax.execution.flags import Flags, merged, of_some, others
from ecgjax.execution.gpu import kernel
from ecgjax.execution.hints import in_memory
from ecgjax.execution.jaxprs import Equation, Program, Scan, alone, inner_equations, with_inner
from ecgjax.execution.scans.forms import Form, forced

T = TypeVar("T")

_scans = Primitive("ecgjax_scans")
_scans.multiple_results = True


@dataclass(frozen=True, eq=False)
class Scans:
    program: Program  # of one signal
    form: Form
    mapped: Flags  # which arguments have a last axis of signals; if any has, all results have
    # For a derivative: the program that it is of, and the arguments and results that have tangents.
    source: tuple[Program, Flags, Flags] | None = None

    def side_by_side(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of one signal's arguments, for all the signals."""
        axes = [-1 if has_signals else None for has_signals in self.mapped]
        return jax.vmap(function, axes, -1) if any(self.mapped) else function

    def plainly(self, *arguments: Any) -> list[Any]:
        return self.side_by_side(jaxpr_as_fun(self.program))(*arguments)


def call(form: Form, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, with the primitive in place of each scan that the form can take."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(_rewritten(program, form))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewritten(program: Program, form: Form) -> Program:
    # First without what no result needs, such as covariances that a scan would keep.
    whole = partial_eval.dce_jaxpr(program.jaxpr, True, instantiate=True)[0]
    program = ClosedJaxpr(whole, program.consts)
    equations = _as_functions(program) if form is Form.FUNCTION else _as_kernels(program)
    searched = [
        with_inner(eqn, lambda inner: _rewritten(inner, form)) if _has_scan(eqn) else eqn
        for eqn in equations
    ]
    return ClosedJaxpr(whole.replace(eqns=searched), program.consts)


def _has_scan(equation: Equation) -> bool:
    return equation.primitive.name == "scan" or any(map(_has_scan, inner_equations(equation)))


def _as_functions(program: Program) -> list[Equation]:
    """Neighbouring scans go together, with what lies between them."""
    equations = []
    for fits, group in groupby(program.eqns, loops.fits_for_a_tile):
        run = [*group]
        scans = [at for at, eqn in enumerate(run) if fits and _has_scan(eqn)]
        if scans:
            run[scans[0] : scans[-1] + 1] = [_as_one(run[scans[0] : scans[-1] + 1], program.jaxpr)]
        equations += run
    return equations


def _as_one(run: list[Equation], whole: Any) -> Equation:
    made = [x for eqn in run for x in eqn.outvars]
    read = dict.fromkeys(x for eqn in run for x in eqn.invars if isinstance(x, Var))
    elsewhere = (x for eqn in whole.eqns if not any(eqn is own for own in run) for x in eqn.invars)
    needed = {x for x in (*elsewhere, *whole.outvars) if isinstance(x, Var)}
    ends: dict[str, Any] = {
        "invars": [x for x in read if x not in made],
        "outvars": [x for x in made if x in needed],
    }
    info = whole.debug_info.with_unknown_names()
    program = ClosedJaxpr(Jaxpr((), eqns=run, debug_info=info, **ends), ())
    scans = Scans(program, Form.FUNCTION, (False,) * len(ends["invars"]))
    return run[0].replace(primitive=_scans, params={"scans": scans}, **ends)


def _as_kernels(program: Program) -> list[Equation]:
    def as_kernel(eqn: Equation) -> Equation:
        scans = Scans(alone(eqn, program), Form.KERNEL, (False,) * len(eqn.invars))
        return eqn.replace(primitive=_scans, params={"scans": scans})

    return [as_kernel(eqn) if kernel.holds(eqn) else eqn for eqn in program.eqns]


def _only_scan(program: Program) -> Scan | None:
    """If the program is one scan of its arguments, and nothing else."""
    if len(program.eqns) != 1 or not kernel.holds(eqn := program.eqns[0]):
        return None
    ends = [*program.jaxpr.invars], [*program.jaxpr.outvars]
    return Scan.of(eqn) if ends == ([*eqn.invars], [*eqn.outvars]) else None


def _to_differentiate(scans: Scans) -> Program:
    """A kernel's backward pass recomputes each step, which is cheaper than loading its values."""
    scan = _only_scan(scans.program) if scans.form is Form.KERNEL else None
    if scan is None:
        return scans.program

    def recomputing(*operands: Any) -> list[Any]:
        constants, start, inputs = scan.split(operands)

        def step(state: list[Any], now: list[Any]) -> tuple[list[Any], list[Any]]:
            results = jaxpr_as_fun(scan.step)(*constants, *state, *now)
            return results[: scan.states], results[scan.states :]

        checkpointed = jax.checkpoint(step, prevent_cse=False)
        last, outputs = lax.scan(checkpointed, start, inputs, scan.length, scan.reverse)
        return [*last, *outputs]

    return jax.make_jaxpr(recomputing)(*scans.program.in_avals)


def _results(*arguments: Any, scans: Scans) -> list[Any]:
    signals = next((x.shape[-1:] for x in compress(arguments, scans.mapped)), ())

    def widened(aval: Any) -> Any:
        spec = PartitionSpec(*aval.sharding.spec, *[None] * len(signals))
        return aval.update(shape=aval.shape + signals, sharding=aval.sharding.update(spec=spec))

    return [*map(widened, scans.program.out_avals)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, scans: Scans) -> Any:
    program, types = _to_differentiate(scans), scans.program.in_avals
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    moved = tuple(jnp.issubdtype(x.dtype, jnp.inexact) for x in program.out_avals)

    def push(*both: Any) -> list[Any]:
        at, changes = both[: len(moving)], both[len(moving) :]
        return jax.jvp(_of_moving(program, moving, moved, at), [*compress(at, moving)], [*changes])[
            1
        ]

    derivative = Scans(
        jax.make_jaxpr(push)(*types, *compress(types, moving)),
        scans.form,
        (*scans.mapped, *compress(scans.mapped, moving)),
        (program, moving, moved),
    )
    results = _scans.bind(*primals, scans=scans)
    changes = _scans.bind(*primals, *compress(tangents, moving), scans=derivative)
    still = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in others(results, moved)]
    return results, merged(moved, changes, still)


def _of_moving(program: Program, moving: Flags, moved: Flags, at: Sequence[Any]) -> Any:
    """The results that have tangents, as a function of the arguments that have."""
    function = of_some(jaxpr_as_fun(program), moving, others(at, moving))
    return lambda *chosen: [*compress(function(*chosen), moved)]


def _transpose(cotangents: Sequence[Any], *arguments: Any, scans: Scans) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    program, moving, moved = scans.source or (None, (), ())
    if program and linear == (False,) * len(moving) + (True,) * sum(moving):
        # The usual case, for which the gradient of the original scans is the shorter program.
        at = [*arguments[: len(moving)]]
    else:  # a linear function has the same derivative everywhere
        program, moving, moved = scans.program, linear, (True,) * len(cotangents)
        at = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in arguments]
    given = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(given):
        return [None] * len(arguments)
    moved = tuple(merged(moved, given, [False] * len(moved)))

    def pull(*both: Any) -> list[Any]:
        at, cotangents = both[: len(moving)], both[len(moving) :]
        backward = jax.vjp(_of_moving(program, moving, moved, at), *compress(at, moving))[1]
        return [*backward([*cotangents])]

    has_signals = any(scans.mapped)
    gradient = Scans(
        jax.make_jaxpr(pull)(*program.in_avals, *compress(program.out_avals, moved)),
        scans.form,
        (*scans.mapped[: len(moving)], *[has_signals] * sum(given)),
    )
    each = _scans.bind(*at, *compress(cotangents, given), scans=gradient)
    # Each signal has its own gradient of a shared argument, so no step sums across signals.
    shared = (has_signals and not own for own in compress(scans.mapped, linear))
    gradients = [x.sum(-1) if is_shared else x for x, is_shared in zip(each, shared, strict=True)]
    return merged(linear, gradients, [None] * len(arguments))


def _batch(batch: Any, arguments: Sequence[Any], axes: Sequence[Any], *, scans: Scans) -> Any:
    """With the signals last, each step reads and writes whole vectors."""
    batched = tuple(axis is not None for axis in axes)
    if not any(batched):
        return _scans.bind(*arguments, scans=scans), [None] * len(scans.program.out_avals)
    pairs = [*zip(arguments, axes, strict=True)]
    if batch.size == 1:  # an axis of one would only cost copies between equal layouts
        single = (x if axis is None else x.squeeze(axis) for x, axis in pairs)
        results = [result[None] for result in _scans.bind(*single, scans=scans)]
    elif not any(scans.mapped):
        # On a CPU a transpose is quick only if nothing is fused into it.
        last = (x if axis is None else jnp.moveaxis(in_memory(x), axis, -1) for x, axis in pairs)
        wide = _scans.bind(*last, scans=replace(scans, mapped=batched))
        results = [in_memory(jnp.moveaxis(x, -1, 0)) for x in wide]
    else:
        results = _with_more_signals(scans, pairs, batch.size)
    return results, [0] * len(results)


def _with_more_signals(scans: Scans, pairs: list[tuple[Any, int | None]], size: int) -> list[Any]:
    """Two axes of signals become one."""
    count = next(
        x.shape[-2 if axis == x.ndim - 1 else -1] for x, axis in compress(pairs, scans.mapped)
    )

    def joined(x: Any, axis: int | None, has_signals: bool) -> Any:
        if axis is None and not has_signals:
            return x
        x = x if has_signals else x[..., None]
        x = x[..., None, :] if axis is None else jnp.moveaxis(x, axis, -2)
        return jnp.broadcast_to(x, (*x.shape[:-2], size, count)).reshape(*x.shape[:-2], -1)

    triples = [(*pair, has) for pair, has in zip(pairs, scans.mapped, strict=True)]
    mapped = tuple(has or axis is not None for _, axis, has in triples)
    wide = _scans.bind(*(joined(*x) for x in triples), scans=replace(scans, mapped=mapped))
    return [jnp.moveaxis(x.reshape(*x.shape[:-1], size, count), -2, 0) for x in wide]


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Equation | None]:
    """So a caller that reads only the means pays for no covariances."""
    equation = rest[-1]  # from JAX 0.12 on, another argument comes before it
    scans = equation.params["scans"]
    if all(used) or not any(used):
        return [any(used)] * len(equation.invars), equation if any(used) else None
    jaxpr = partial_eval.dce_jaxpr(scans.program.jaxpr, used, instantiate=True)[0]
    if source := scans.source:
        source = *source[:2], tuple(merged(source[2], used, [False] * len(source[2])))
    fewer = replace(scans, program=ClosedJaxpr(jaxpr, scans.program.consts), source=source)
    outputs = [*compress(equation.outvars, used)]
    return [True] * len(equation.invars), equation.replace(outvars=outputs, params={"scans": fewer})


def _lower(context: Any, *arguments: Any, scans: Scans) -> Any:
    platform = platforms.lowered_for(context) if platforms.is_final(context) else None

    def run(*arguments: Any) -> list[Any]:
        if scans.form is Form.FUNCTION and platform == "cpu":
            return loops.as_one_function(scans.plainly, *arguments)
        if scans.form is Form.KERNEL and platform == "gpu":
            return _in_kernels(scans, arguments, interpret=False)
        if scans.form is Form.KERNEL and platform == "cpu" and forced() is Form.KERNEL:
            return _in_kernels(scans, arguments, interpret=True)
        return scans.plainly(*arguments)

    with platforms.tracing_for(platforms.lowered_for(context)):
        return mlir.lower_fun(run, multiple_results=True)(context, *arguments)


def _in_kernels(scans: Scans, arguments: Sequence[Any], interpret: bool) -> list[Any]:
    """A derivative holds several scans, each of which becomes a primitive of its own."""
    if scan := _only_scan(scans.program):
        return kernel.run(scan, arguments, scans.mapped, interpret)
    return scans.side_by_side(jaxpr_as_fun(_rewritten(scans.program, Form.KERNEL)))(*arguments)


_scans.def_impl(lambda *arguments, scans: scans.plainly(*arguments))
_scans.def_abstract_eval(_results)
ad.primitive_jvps[_scans] = _jvp
ad.primitive_transposes[_scans] = _transpose
partial_eval.dce_rules[_scans] = _without_unused
batching.fancy_primitive_batchers[_scans] = _batch
mlir.register_lowering(_scans, _lower)
