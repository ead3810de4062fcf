"""A user's function of one lead, as an algorithm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ecgjax.conditioning.grid import Grid
from ecgjax.methods import leads
from ecgjax.methods.base import Algorithm, Filtered, Wanted, Window
from ecgjax.methods.editions import Watched
from ecgjax.methods.leads import Lead

ROOM = 30  # a guess: the built-in smoothers take 20


def algorithm(name: str, run: Watched) -> Algorithm:
    def apply(
        params: Any, _: object, fitted: leads.Fitted, window: Window, grid: Grid, wanted: Wanted
    ) -> Filtered:
        def checked(lead: Lead) -> Filtered:
            return _wanted_of(name, run(params, lead), lead, wanted)

        return leads.each(checked, fitted, window, grid)

    abilities = {"has_one_beat": True, "has_kernels": True, "has_likelihood": True}
    return Algorithm(leads.fit, apply, room=ROOM, **abilities)  # type: ignore[arg-type]


def _wanted_of(name: str, given: ArrayLike | Filtered, lead: Lead, wanted: Wanted) -> Filtered:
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
