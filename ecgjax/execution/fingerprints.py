"""Fingerprints of traced functions, which are equal only if the functions compute the same."""

import hashlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ecgjax.execution.jaxprs import Equation, Program, as_program, closed

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")

# JAX reuses its trace of a `lax.scan` step or of a jitted helper, even if a global that it reads
# has changed. Under a new value of this context it traces them again.
_trace_number, _numbers = jax.make_user_context(0), count(1)


class TracedConstantError(TypeError):
    """The function closes over a value of an enclosing trace."""


def call_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)` without reusing JAX's earlier traces of what it calls."""
    with _trace_number(next(_numbers)):
        return function(*arguments)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """Return a hash of the function's jaxpr and constants, followed by its Python callbacks.

    Only the shapes and dtypes of the arguments are used.
    """
    program = jax.make_jaxpr(lambda *given: call_afresh(function, *given))(*arguments)
    digest, callbacks = hashlib.sha256(), list[Any]()
    digest.update(repr(_describe_program(program, callbacks, with_derivatives=True)).encode())
    return digest.digest(), *callbacks


def _describe_program(program: Program, callbacks: list[Any], with_derivatives: bool) -> list[Any]:
    """Describe a jaxpr as nested lists, with its variables numbered in order of appearance.

    Python functions that the program calls at run time are appended to `callbacks`. If
    `with_derivatives` is set, the gradient of each call with a custom derivative is described too.
    """
    jaxpr, numbers = program.jaxpr, dict[Any, int]()

    def atom(x: Any) -> Any:
        if hasattr(x, "val"):
            return _describe_array(np.asarray(x.val, x.aval.dtype))
        return numbers.setdefault(x, len(numbers))

    def parameter(value: Any, equation: Equation) -> Any:
        if isinstance(value, tuple | list):
            return [parameter(part, equation) for part in value]
        if hasattr(value, "eqns"):
            return _describe_program(closed(value), callbacks, with_derivatives)
        if isinstance(value, np.ndarray | jax.Array):
            return _describe_array(value)
        if callable(value) or hasattr(value, "call_wrapped"):
            # If the equation also holds a jaxpr, this function is only the source of that jaxpr or
            # a rule for transforming it, and is not called at run time.
            if not any(True for _ in core.jaxprs_in_params(equation.params)):
                callbacks.append(value)
            return None
        return value

    def describe_equation(equation: Equation) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        parts = [name, *map(atom, (*equation.invars, *equation.outvars))]
        parts += [(key, parameter(value, equation)) for key, value in params.items()]
        if with_derivatives and name in CUSTOM_DERIVATIVES:
            # These errors mean that the call has no gradient.
            with suppress(TypeError, ValueError, NotImplementedError):
                gradient = _gradient_program(as_program(equation, program))
                parts.append(_describe_program(gradient, callbacks, False))
        return parts

    inputs = [(atom(x), x.aval.str_short()) for x in (*jaxpr.constvars, *jaxpr.invars)]
    body = [*map(describe_equation, jaxpr.eqns)]
    return [[*map(_describe_array, program.consts)], inputs, body, [*map(atom, jaxpr.outvars)]]


def _gradient_program(program: Program) -> Program:
    def pulled_back(*arguments: Any) -> Any:
        def floats(*arguments: Any) -> list[Any]:
            results = core.jaxpr_as_fun(program)(*arguments)
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        results, backward = jax.vjp(floats, *arguments)
        return backward(results)

    return jax.make_jaxpr(lambda *x: call_afresh(pulled_back, *x))(*program.in_avals)


def _describe_array(value: Any) -> tuple[Any, ...]:
    if isinstance(value, jax.core.Tracer):
        raise TracedConstantError
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    value = np.asarray(value)
    content = value.tobytes()
    return (
        value.shape,
        value.dtype.char,
        hashlib.sha256(content).digest() if value.ndim else content,
    )
