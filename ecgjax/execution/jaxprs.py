"""Reading the jaxprs that JAX traces, in the same way on every supported version."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from jax.extend import core

T = TypeVar("T")

# Their classes differ between versions of JAX.
Program = Any  # a jaxpr with its constants
Equation = Any


def closed(jaxpr: Any) -> Program:
    return jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, ())


def inner_equations(equation: Equation) -> list[Equation]:
    return [inner for jaxpr in core.jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def with_inner(equation: Equation, change: Callable[[Program], Program]) -> Equation:
    """With `change` applied to what a `jit`, `scan`, `cond` or `checkpoint` calls."""
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "scan"):
        changed = {"jaxpr": change(params["jaxpr"])}
    elif name in ("remat2", "checkpoint"):
        changed = {"jaxpr": change(closed(params["jaxpr"])).jaxpr}
    elif name == "cond":
        changed = {"branches": tuple(map(change, params["branches"]))}
    else:
        return equation
    return equation.replace(params=params | changed)


def alone(equation: Equation, within: Program) -> Program:
    """One equation as a program, whose arguments are its operands, literals included."""
    operands = [core.Var(x.aval) for x in equation.invars]
    results = [core.Var(x.aval) for x in equation.outvars]
    only = equation.replace(invars=operands, outvars=results)
    info = within.jaxpr.debug_info.with_unknown_names()
    return closed(core.Jaxpr((), operands, results, [only], equation.effects, debug_info=info))


class Scan(NamedTuple):
    """A `scan` equation. Its step takes constants, the state and the inputs, in this order."""

    step: Program
    length: int
    reverse: bool
    constants: int
    states: int

    @classmethod
    def of(cls, equation: Equation) -> "Scan":
        step, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))

        def without_time(outside: Sequence[Any], inside: Sequence[Any]) -> int:
            return sum(x.aval.ndim == y.ndim for x, y in zip(outside, inside, strict=True))

        states = without_time(equation.outvars, step.out_avals)
        constants = without_time(equation.invars, step.in_avals) - states
        return cls(step, length, reverse, constants, states)

    def split(self, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
        """Into the constants, the state and the inputs."""
        first, second = self.constants, self.constants + self.states
        return [*operands[:first]], [*operands[first:second]], [*operands[second:]]
