"""A filter's scans as a JAX primitive, which has one lowering for a CPU and one for a GPU.

Both lowerings need the whole loop, vectorised across the signals, and JAX's transformations would
split it up. So the primitive holds the program for one signal, and its derivative and its transpose
are instances of the primitive again. Batching only adds signals, on the last axis of the arguments.

An argument or a result is called active if it has a tangent.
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
from ecgjax.execution.flags import Flags, bind_unflagged, merged, unflagged
from ecgjax.execution.gpu import kernel
from ecgjax.execution.hints import in_memory
from ecgjax.execution.jaxprs import Equation, Program, Scan, as_program, inner_equations, map_inner
from ecgjax.execution.scans.forms import Form, forced

T = TypeVar("T")

_scans = Primitive("ecgjax_scans")
_scans.multiple_results = True


@dataclass(frozen=True, eq=False)
class Scans:
    """The parameter of the primitive.

    Attributes:
        program: The program for one signal.
        form: The form to lower it in.
        mapped: For each argument, whether it has a last axis of signals. If any argument has one,
            all the results do.
        source: For a derivative, the program that was differentiated, and flags for its active
            arguments and its active results. Otherwise None.
    """

    program: Program
    form: Form
    mapped: Flags
    source: tuple[Program, Flags, Flags] | None = None

    def over_signals(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Vectorise a function of one signal's arguments over the last axis of signals."""
        axes = [-1 if has_signals else None for has_signals in self.mapped]
        return jax.vmap(function, axes, -1) if any(self.mapped) else function

    def run_plain(self, *arguments: Any) -> list[Any]:
        """Run the program on all the signals, as ordinary scans under `vmap`."""
        return self.over_signals(jaxpr_as_fun(self.program))(*arguments)


def call(form: Form, function: Callable[..., T], *arguments: Any) -> T:
    """Call `function(*arguments)` with the primitive in place of each scan that `form` supports."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = jaxpr_as_fun(_rewritten(program, form))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewritten(program: Program, form: Form) -> Program:
    """Replace the supported scans with the primitive, also in the programs that this one calls."""
    # First remove what no result needs, such as covariances that a scan would store.
    pruned = partial_eval.dce_jaxpr(program.jaxpr, True, instantiate=True)[0]
    program = ClosedJaxpr(pruned, program.consts)
    equations = _as_functions(program) if form is Form.FUNCTION else _as_kernels(program)
    searched = [
        map_inner(eqn, lambda inner: _rewritten(inner, form)) if _has_scan(eqn) else eqn
        for eqn in equations
    ]
    return ClosedJaxpr(pruned.replace(eqns=searched), program.consts)


def _has_scan(equation: Equation) -> bool:
    return equation.primitive.name == "scan" or any(map(_has_scan, inner_equations(equation)))


def _as_functions(program: Program) -> list[Equation]:
    """Merge neighbouring scans, and the equations between them, into one primitive for a CPU."""
    equations = []
    for is_safe, group in groupby(program.eqns, loops.is_safe_when_batched):
        run = [*group]
        scans = [at for at, eqn in enumerate(run) if is_safe and _has_scan(eqn)]
        if scans:
            span = slice(scans[0], scans[-1] + 1)
            run[span] = [_as_one_primitive(run[span], program.jaxpr)]
        equations += run
    return equations


def _as_one_primitive(run: list[Equation], enclosing: Any) -> Equation:
    """Return one equation that replaces consecutive equations of the jaxpr `enclosing`."""
    defined = [x for eqn in run for x in eqn.outvars]
    read = dict.fromkeys(x for eqn in run for x in eqn.invars if isinstance(x, Var))
    outside = (eqn for eqn in enclosing.eqns if not any(eqn is own for own in run))
    elsewhere = (x for eqn in outside for x in eqn.invars)
    needed = {x for x in (*elsewhere, *enclosing.outvars) if isinstance(x, Var)}
    interface: dict[str, Any] = {
        "invars": [x for x in read if x not in defined],
        "outvars": [x for x in defined if x in needed],
    }
    info = enclosing.debug_info.with_unknown_names()
    program = ClosedJaxpr(Jaxpr((), eqns=run, debug_info=info, **interface), ())
    scans = Scans(program, Form.FUNCTION, (False,) * len(interface["invars"]))
    return run[0].replace(primitive=_scans, params={"scans": scans}, **interface)


def _as_kernels(program: Program) -> list[Equation]:
    """Replace each scan that the GPU kernel supports with a primitive of its own."""

    def as_kernel(eqn: Equation) -> Equation:
        scans = Scans(as_program(eqn, program), Form.KERNEL, (False,) * len(eqn.invars))
        return eqn.replace(primitive=_scans, params={"scans": scans})

    return [as_kernel(eqn) if kernel.supports(eqn) else eqn for eqn in program.eqns]


def _only_scan(program: Program) -> Scan | None:
    """Return the scan if the program is exactly one kernel-compatible scan of its arguments."""
    if len(program.eqns) != 1 or not kernel.supports(eqn := program.eqns[0]):
        return None
    interface = [*program.jaxpr.invars], [*program.jaxpr.outvars]
    return Scan.of(eqn) if interface == ([*eqn.invars], [*eqn.outvars]) else None


def _to_differentiate(scans: Scans) -> Program:
    """Return the program to differentiate, with a checkpoint on each step if it is a kernel.

    A kernel's backward pass then recomputes each step, which is cheaper than loading the step's
    intermediates.
    """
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


def _abstract_eval(*arguments: Any, scans: Scans) -> list[Any]:
    signals = next((x.shape[-1:] for x in compress(arguments, scans.mapped)), ())

    def widened(aval: Any) -> Any:
        spec = PartitionSpec(*aval.sharding.spec, *[None] * len(signals))
        return aval.update(shape=aval.shape + signals, sharding=aval.sharding.update(spec=spec))

    return [*map(widened, scans.program.out_avals)]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, scans: Scans) -> Any:
    program, types = _to_differentiate(scans), scans.program.in_avals
    active_in = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    active_out = tuple(jnp.issubdtype(x.dtype, jnp.inexact) for x in program.out_avals)

    def push_forward(*both: Any) -> list[Any]:
        at, derivatives = both[: len(active_in)], both[len(active_in) :]
        function = _active_part(program, active_in, active_out, at)
        return jax.jvp(function, [*compress(at, active_in)], [*derivatives])[1]

    derivative = Scans(
        jax.make_jaxpr(push_forward)(*types, *compress(types, active_in)),
        scans.form,
        (*scans.mapped, *compress(scans.mapped, active_in)),
        (program, active_in, active_out),
    )
    results = _scans.bind(*primals, scans=scans)
    derivatives = _scans.bind(*primals, *compress(tangents, active_in), scans=derivative)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in unflagged(results, active_out)]
    return results, merged(active_out, derivatives, zeros)


def _active_part(program: Program, active_in: Flags, active_out: Flags, at: Sequence[Any]) -> Any:
    """Return the active results as a function of the active arguments, the rest fixed to `at`."""
    function = bind_unflagged(jaxpr_as_fun(program), active_in, unflagged(at, active_in))
    return lambda *chosen: [*compress(function(*chosen), active_out)]


def _transpose(cotangents: Sequence[Any], *arguments: Any, scans: Scans) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    program, active_in, active_out = scans.source or (None, (), ())
    if program and linear == (False,) * len(active_in) + (True,) * sum(active_in):
        # In the usual case only the tangents are linear. The gradient of the original scans is then
        # a shorter program than the transpose of their derivative.
        at = [*arguments[: len(active_in)]]
    else:  # a linear function has the same derivative everywhere
        program, active_in, active_out = scans.program, linear, (True,) * len(cotangents)
        at = [ad.zeros_like_aval(x.aval) if ad.is_undefined_primal(x) else x for x in arguments]
    given = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(given):
        return [None] * len(arguments)
    active_out = tuple(merged(active_out, given, [False] * len(active_out)))

    def pull_back(*both: Any) -> list[Any]:
        at, cotangents = both[: len(active_in)], both[len(active_in) :]
        function = _active_part(program, active_in, active_out, at)
        backward = jax.vjp(function, *compress(at, active_in))[1]
        return [*backward([*cotangents])]

    has_signals = any(scans.mapped)
    gradient = Scans(
        jax.make_jaxpr(pull_back)(*program.in_avals, *compress(program.out_avals, active_out)),
        scans.form,
        (*scans.mapped[: len(active_in)], *[has_signals] * sum(given)),
    )
    each = _scans.bind(*at, *compress(cotangents, given), scans=gradient)
    # Each signal gets its own gradient of a shared argument, and these are summed afterwards, so
    # that no step of the scan sums across signals.
    shared = (has_signals and not own for own in compress(scans.mapped, linear))
    gradients = [x.sum(-1) if is_shared else x for x, is_shared in zip(each, shared, strict=True)]
    return merged(linear, gradients, [None] * len(arguments))


def _batch(batch: Any, arguments: Sequence[Any], axes: Sequence[Any], *, scans: Scans) -> Any:
    """Implement `vmap` with the signals last, so that each step reads and writes whole vectors."""
    batched = tuple(axis is not None for axis in axes)
    if not any(batched):
        return _scans.bind(*arguments, scans=scans), [None] * len(scans.program.out_avals)
    pairs = [*zip(arguments, axes, strict=True)]
    if batch.size == 1:  # an axis of one would only cost copies between equal layouts
        single = (x if axis is None else x.squeeze(axis) for x, axis in pairs)
        results = [result[None] for result in _scans.bind(*single, scans=scans)]
    elif not any(scans.mapped):
        # On a CPU a transpose is fast only if nothing is fused into it.
        last = (x if axis is None else jnp.moveaxis(in_memory(x), axis, -1) for x, axis in pairs)
        wide = _scans.bind(*last, scans=replace(scans, mapped=batched))
        results = [in_memory(jnp.moveaxis(x, -1, 0)) for x in wide]
    else:
        results = _with_more_signals(scans, pairs, batch.size)
    return results, [0] * len(results)


def _with_more_signals(scans: Scans, pairs: list[tuple[Any, int | None]], size: int) -> list[Any]:
    """Merge a new batch axis with the existing axis of signals, and split the results again."""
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


def _drop_unused_results(used: list[bool], *rest: Any) -> tuple[list[bool], Equation | None]:
    """Eliminate dead code, so that covariances are not computed if only the means are read."""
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
            return loops.as_one_function(scans.run_plain, *arguments)
        if scans.form is Form.KERNEL and platform == "gpu":
            return _in_kernels(scans, arguments, interpret=False)
        if scans.form is Form.KERNEL and platform == "cpu" and forced() is Form.KERNEL:
            return _in_kernels(scans, arguments, interpret=True)
        return scans.run_plain(*arguments)

    with platforms.tracing_for(platforms.lowered_for(context)):
        return mlir.lower_fun(run, multiple_results=True)(context, *arguments)


def _in_kernels(scans: Scans, arguments: Sequence[Any], interpret: bool) -> list[Any]:
    """Run the program as GPU kernels.

    A derivative holds several scans, each of which first becomes a primitive of its own.
    """
    if scan := _only_scan(scans.program):
        return kernel.run(scan, arguments, scans.mapped, interpret)
    return scans.over_signals(jaxpr_as_fun(_rewritten(scans.program, Form.KERNEL)))(*arguments)


_scans.def_impl(lambda *arguments, scans: scans.run_plain(*arguments))
_scans.def_abstract_eval(_abstract_eval)
ad.primitive_jvps[_scans] = _jvp
ad.primitive_transposes[_scans] = _transpose
partial_eval.dce_rules[_scans] = _drop_unused_results
batching.fancy_primitive_batchers[_scans] = _batch
mlir.register_lowering(_scans, _lower)
