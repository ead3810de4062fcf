"""Fitting a method, applying it, and bringing its output back to the signal's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.conditioning.derived import Derived
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.learned import Networks
from ecgjax.methods.base import Filtered, KernelChoice, Wanted, Window
from ecgjax.pipeline import derived_leads
from ecgjax.pipeline.derived_leads import Output
from ecgjax.pipeline.observing import (
    Observed,
    observe,
    observe_off_model,
    reported_status,
    window_of,
)
from ecgjax.pipeline.plan import Peaks, Plan, Shared, Signals


class Fit(NamedTuple):
    observed: Observed
    fitted: Any  # the result of the method's `fit`


def fit(signals: Signals, peaks: Peaks, *, plan: Plan, shared: Shared) -> Fit:
    derived = derived_leads.find(signals, plan)
    observed = observe_off_model(signals, peaks, derived, plan=plan, shared=shared)
    return _fitted(observed, signals, plan)


def fit_per_lead(signals: Signals, peaks: Peaks, *, plan: Plan, shared: Shared) -> Fit:
    """Fit every lead, including the derived ones.

    `quality` and `delineate` need this, since the difference of two good leads may be unreadable.
    """
    observed = observe(signals, peaks, derived_leads.find(signals, plan), plan=plan, shared=shared)
    return _fitted(observed._replace(derived=None), signals, plan)


def apply(model: Fit, signals: Signals, *, plan: Plan, shared: Shared) -> Signals:
    return _applied(model, signals, plan, shared, "signal")[0]


def denoise(signals: Signals, peaks: Peaks, *, plan: Plan, shared: Shared) -> Output:
    return _filter(signals, peaks, plan, shared, "signal")


def analyze(signals: Signals, peaks: Peaks, *, plan: Plan, shared: Shared) -> Output:
    return _filter(signals, peaks, plan, shared, "variance")


def _filter(signals: Signals, peaks: Peaks, plan: Plan, shared: Shared, wanted: Wanted) -> Output:
    def chain(signals: Signals, derived: Derived | None, plan: Plan) -> Output:
        observed = observe_off_model(signals, peaks, derived, plan=plan, shared=shared)
        signal, *std = _applied(_fitted(observed, signals, plan), signals, plan, shared, wanted)
        if not std:
            return Output(signal, reported_status(observed))
        return Output(signal, reported_status(observed), std[0], observed.baseline, observed.beats)

    return derived_leads.skipped(chain, signals, plan)


def _fitted(observed: Observed, signals: Signals, plan: Plan) -> Fit:
    fitted = _fit(
        observed,
        signals,
        fit=plan.algorithm.fit,
        grid=plan.grid,
        kernels=plan.kernels,
        group=plan.group,
    )
    return Fit(observed, fitted)


@stage
def _fit(
    observed: Observed,
    signals: Float[Array, "leads n"],
    *,
    fit: Callable[[Window, Grid, KernelChoice], Any],
    grid: Grid,
    kernels: KernelChoice,
    group: int | None,
) -> Any:
    return fit(window_of(observed, signals, group), grid, kernels)


def _applied(
    model: Fit, signals: Signals, plan: Plan, shared: Shared, wanted: Wanted
) -> tuple[Signals, ...]:
    networks = shared.networks_of(plan.algorithm)
    return _apply(model, signals, params=shared.params, networks=networks, plan=plan, wanted=wanted)


def apply_row(
    model: Fit,
    signals: Float[Array, "leads n"],
    *,
    params: Any,
    networks: Networks,
    plan: Plan,
    wanted: Wanted,
) -> tuple[Float[Array, "leads n"], ...]:
    window = window_of(model.observed, signals, plan.group)
    filtered = plan.algorithm.apply(params, networks, model.fitted, window, plan.grid, wanted)
    return in_units(filtered, wanted, model.observed, window, signals)


_apply = stage(apply_row)


def in_units(
    filtered: Filtered, wanted: Wanted, observed: Observed, window: Window, signals: Array
) -> tuple[Array, ...]:
    """Convert the wanted results to the signal's unit, and a variance to a standard deviation."""

    def unless_off_model(value: Any, unfiltered: Array | float) -> Array:
        """Return `value`, faded to `unfiltered` where the signal does not fit the mean beat."""
        share = observed.off_model
        return value if share is None else value + share * (unfiltered - value)

    if wanted == "likelihood":
        counts = window.valid if window.needed is None else window.valid & window.needed[:, None]
        return (jnp.where(counts, unless_off_model(filtered.log_likelihood, 0), 0),)
    finite, scale = jnp.isfinite(signals), observed.scale[:, None]
    level = jnp.where(finite, jnp.where(finite, signals, 0) - observed.baseline, 0)
    signal = scale * unless_off_model(filtered.signal, window.samples)
    signal = jnp.where(window.valid, signal, level)
    if observed.derived is not None:
        signal = observed.derived.signals(jnp.where(finite, signals, 0), signal)
    if wanted == "signal":
        return (jnp.where(finite, signal, jnp.nan),)
    std = jnp.sqrt(jnp.maximum(unless_off_model(filtered.variance, 1), 1e-12))
    std = jnp.where(window.valid, scale * std, jnp.abs(level))
    if observed.derived is not None:
        std = observed.derived.deviations(std)
    return jnp.where(finite, signal, jnp.nan), jnp.where(finite, std, jnp.nan)
