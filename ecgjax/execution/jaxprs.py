"""Reading and editing jaxprs, in the same way on every supported version of JAX."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from jax.extend import core

T = TypeVar("T")

# These are `Any` because their classes differ between versions of JAX.
Program = Any  # a jaxpr with its constants
Equation = Any


def closed(jaxpr: Any) -> Program:
    """Return the jaxpr as a closed jaxpr, which it may already be."""
    return jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, ())


def inner_equations(equation: Equation) -> list[Equation]:
    """Return the equations of the jaxprs that this equation calls, one level deep."""
    return [inner for jaxpr in core.jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def map_inner(equation: Equation, change: Callable[[Program], Program]) -> Equation:
    """Apply `change` to the programs that a `jit`, `scan`, `cond` or `checkpoint` calls."""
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


def as_program(equation: Equation, within: Program) -> Program:
    """Wrap one equation in a program whose arguments are its operands, including the literals."""
    operands = [core.Var(x.aval) for x in equation.invars]
    results = [core.Var(x.aval) for x in equation.outvars]
    only = equation.replace(invars=operands, outvars=results)
    info = within.jaxpr.debug_info.with_unknown_names()
    return closed(core.Jaxpr((), operands, results, [only], equation.effects, debug_info=info))


class Scan(NamedTuple):
    """The parts of a `scan` equation.

    Attributes:
        step: The body, which takes the constants, the state and the inputs, in this order.
        length: The number of steps.
        reverse: Whether the scan runs backwards.
        constants: The number of operands that are constants.
        states: The number of arrays in the state.
    """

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
        """Split the operands into the constants, the state and the inputs."""
        first, second = self.constants, self.constants + self.states
        return [*operands[:first]], [*operands[first:second]], [*operands[second:]]
