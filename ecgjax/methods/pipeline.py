"""The chain that every method runs through, for a tile of windows.

    observe (baseline, scale, beats, status) → the method's fit → the method's apply

The stages are compiled apart, so that methods share those that they have in common.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ecgjax.beats import length_transform, peaks
from ecgjax.conditioning.baseline import condition, nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.methods import METHODS
from ecgjax.methods.base import Wanted, Window
from ecgjax.params import Params
from ecgjax.status import Status

LEAST_BEATS = 4
DETECTORS = {"learned": peaks.detect, "length-transform": length_transform.detect}


class Plan(NamedTuple):
    """Everything that decides what is compiled."""

    method: str
    grid: Grid
    baseline: str
    detector: str
    kernels: int | None
    leads: int

    @property
    def bulk(self) -> int:
        return self.leads * METHODS[self.method].bulk


class Observed(NamedTuple):
    baseline: Float[Array, "leads n"]
    scale: Float[Array, " leads"]
    beats: peaks.Beats
    status: Int[Array, " leads"]


class Fit(NamedTuple):
    observed: Observed
    fitted: Any  # the method's own


def observe(plan: Plan, _: None, tile: tuple[Array, Array | None]) -> Observed:
    return _observe((plan.grid, plan.baseline, plan.detector), METHODS[plan.method].highpass, tile)


def fit(plan: Plan, _: None, tile: tuple[Array, Array | None]) -> Fit:
    observed = observe(plan, None, tile)
    static = METHODS[plan.method].fit, plan.grid, plan.kernels
    return Fit(observed, _fit(static, None, (observed, tile[0])))


def apply(static: tuple[Plan, Wanted], params: Params, tile: tuple[Fit, Array]) -> Array:
    """In the signal's units, so a variance comes back as its square root."""
    plan, wanted = static
    return _apply((plan.method, plan.grid, wanted), params, tile)


def denoise(plan: Plan, params: Params, tile: tuple[Array, Array | None]) -> tuple[Array, Array]:
    """The signal and the status. No model outlives its tile."""
    model = fit(plan, None, tile)
    return apply((plan, "signal"), params, (model, tile[0])), model.observed.status


@stage
def _observe(static: tuple[Grid, str, str], highpass: float, row: Any) -> Observed:
    (grid, baseline, detector), (signals, given) = static, row
    leads = jax.vmap(lambda signal: condition(signal, grid, baseline, highpass))(signals)
    fixed = lax.stop_gradient(leads)
    beats = DETECTORS[detector](fixed, grid) if given is None else peaks.adopt(fixed, given, grid)
    seen = (leads.valid[:, beats.peak] & beats.used).sum(-1)
    status = jnp.select(
        [~leads.valid.any(-1), leads.scale == 0, seen < LEAST_BEATS],
        [int(Status.MISSING), int(Status.FLAT), int(Status.NO_BEATS)],
        int(Status.OK),
    )
    return Observed(leads.baseline, leads.scale, beats, status.astype(jnp.int32))


def window_of(observed: Observed, signals: Float[Array, "leads n"]) -> Window:
    valid = jnp.isfinite(signals)
    scale, usable = nonzero(observed.scale[:, None]), observed.status == int(Status.OK)
    samples = jnp.where(valid, signals - observed.baseline, 0) / scale
    return Window(samples, valid, observed.beats, usable, observed.baseline / scale)


@stage
def _fit(static: tuple[Callable[..., Any], Grid, int | None], _: None, row: Any) -> Any:
    fit, grid, kernels = static
    return fit(lax.stop_gradient(window_of(*row)), grid, kernels)


def apply_row(static: tuple[str, Grid, Wanted], params: Params, row: tuple[Fit, Array]) -> Array:
    (method, grid, wanted), ((observed, fitted), signals) = static, row
    window = window_of(observed, signals)
    value = METHODS[method].apply(params, fitted, window, grid, wanted)
    if wanted == "surprise":
        return jnp.where(window.valid, value, 0)
    if wanted == "variance":
        value = jnp.sqrt(jnp.maximum(value, 1e-12))
    return jnp.where(window.valid, observed.scale[:, None] * value, jnp.nan)


_apply = stage(apply_row)
