"""A user's function of one lead, as an algorithm.

In a notebook the function often stays the same object, while a helper or a setting that it reads
is edited. So the function is traced before each call, and its compiled programs are looked up by a
fingerprint of that trace.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ecgjax.conditioning.grid import Grid
from ecgjax.execution.fingerprints import TracedConstantError, call_afresh, fingerprint
from ecgjax.filters.dynamics import Input, Levels
from ecgjax.methods import leads
from ecgjax.methods.base import Algorithm, Filtered, Wanted, Window
from ecgjax.methods.leads import Lead

FLOATS_PER_SAMPLE = 24  # working memory; enough for the manual's example, and `eks` needs 20


@dataclass(frozen=True, eq=False)  # so the function need not be hashable
class Function:
    name: str
    run: Callable[[Any, Lead], ArrayLike | Filtered]


@dataclass(frozen=True)
class Apply:
    """The `apply` of a user's algorithm."""

    function: Function
    fingerprint: Hashable = None

    def __call__(
        self,
        params: Any,
        _: object,
        fitted: leads.Fitted,
        window: Window,
        grid: Grid,
        wanted: Wanted,
    ) -> Filtered:
        def checked(lead: Lead) -> Filtered:
            given = call_afresh(self.function.run, params, lead)
            return _wanted_of(self.function.name, given, lead, wanted)

        return leads.each(checked, fitted, window, grid)


def algorithm(function: Function) -> Algorithm:
    return leads.algorithm(Apply(function))._replace(
        floats_per_sample=FLOATS_PER_SAMPLE, needs_exact_rate=True
    )


def with_fingerprint(algorithm: Algorithm, params: Any, grid: Grid) -> Algorithm:
    """Add the fingerprint to a user's algorithm, so that it compares unequal after an edit."""
    if not isinstance(apply := algorithm.apply, Apply):
        return algorithm

    def arrays(params: Any, lead: Lead) -> list[Array]:
        # Anything else in the result is left for `_wanted_of` to report.
        return [x for x in jax.tree.leaves(apply.function.run(params, lead)) if hasattr(x, "dtype")]

    samples: Any = jax.ShapeDtypeStruct((grid.length,), jnp.result_type(float))
    number: Any = jax.ShapeDtypeStruct((), samples.dtype)
    inputs, levels = Input(*[samples] * len(Input._fields)), Levels(*[number] * len(Levels._fields))
    lead = Lead(samples, samples, samples, inputs, levels, grid.fs)
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), params)
    try:
        return algorithm._replace(
            apply=replace(apply, fingerprint=fingerprint(arrays, types, lead))
        )
    except TracedConstantError:
        raise TypeError(
            "a method's function closes over a traced value; pass that in its params"
        ) from None


def _wanted_of(name: str, given: ArrayLike | Filtered, lead: Lead, wanted: Wanted) -> Filtered:
    """Check the result of a user's function, and keep the fields that the call needs."""
    result = given if isinstance(given, Filtered) else Filtered(given)  # type: ignore[arg-type]

    def part(field: str) -> Any:
        value = getattr(result, field)
        if not hasattr(value, "dtype") or not jnp.issubdtype(value.dtype, jnp.floating):
            found = getattr(value, "dtype", type(value).__name__)
            raise TypeError(
                f"the {field} of method {name!r} must be an array of floats, not {found}"
            )
        if value.shape != lead.samples.shape:
            raise ValueError(
                f"the {field} of method {name!r} has shape {value.shape}, "
                f"and must have that of lead.samples, {lead.samples.shape}"
            )
        return value.astype(lead.samples.dtype)

    if wanted == "likelihood":
        if result.log_likelihood is None:
            raise ValueError(f"{name} needs clean references, since it gives no log_likelihood")
        return Filtered(log_likelihood=part("log_likelihood"))
    if wanted == "signal":
        return Filtered(part("signal"))
    unknown = jnp.full_like(lead.samples, np.nan)
    return Filtered(part("signal"), unknown if result.variance is None else part("variance"))
