"""Fitting a method, applying it, and bringing its output back to the signal's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ecgjax.conditioning.derived import Derived
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.methods.base import Algorithm, Filtered, KernelChoice, Wanted, Window
from ecgjax.pipeline import derived_leads
from ecgjax.pipeline.derived_leads import Output
from ecgjax.pipeline.observing import Observed, observe, watch, window_of
from ecgjax.pipeline.plan import Plan, Shared, Signals, Tile


class Fit(NamedTuple):
    observed: Observed
    fitted: Any  # the method's own


def fit(plan: Plan, shared: Shared, tile: Tile) -> Fit:
    return _fitted(plan, watch(plan, shared, tile, derived_leads.find(plan, tile[0])), tile[0])


def fit_apart(plan: Plan, shared: Shared, tile: Tile) -> Fit:
    """Every lead on its own, since one derived from two good ones may be too faint to read."""
    observed = observe(plan, shared, tile, derived_leads.find(plan, tile[0]))
    return _fitted(plan, observed._replace(derived=None), tile[0])


def apply(plan: Plan, shared: Shared, tile: tuple[Fit, Signals]) -> Array:
    return _apply((plan.algorithm, plan.grid, "signal"), shared.of(plan.algorithm), tile)[0]


def denoise(plan: Plan, shared: Shared, tile: Tile) -> Output:
    return _filter(plan, "signal", shared, tile)


def analyze(plan: Plan, shared: Shared, tile: Tile) -> Output:
    return _filter(plan, "variance", shared, tile)


def _filter(plan: Plan, wanted: Wanted, shared: Shared, tile: Tile) -> Output:
    def chain(signals: Signals, derived: Derived | None) -> Output:
        model = _fitted(plan, watch(plan, shared, (signals, tile[1]), derived), signals)
        static = plan.algorithm, plan.grid, wanted
        signal, *std = _apply(static, shared.of(plan.algorithm), (model, signals))
        output, observed = Output(signal, model.observed.status, *std), model.observed
        return output._replace(baseline=observed.baseline, beats=observed.beats) if std else output

    return derived_leads.skipped(chain, plan, tile[0])


def _fitted(plan: Plan, observed: Observed, signals: Signals) -> Fit:
    static = plan.algorithm.fit, plan.grid, plan.kernels
    return Fit(observed, _fit(static, None, (observed, signals)))


@stage
def _fit(static: tuple[Callable[..., Any], Grid, KernelChoice], _: None, row: Any) -> Any:
    fit, grid, kernels = static
    return fit(lax.stop_gradient(window_of(*row)), grid, kernels)


def apply_row(
    static: tuple[Algorithm, Grid, Wanted], numbers: tuple[Any, Any], row: tuple[Fit, Array]
) -> tuple[Array, ...]:
    (algorithm, grid, wanted), ((observed, fitted), signals) = static, row
    window = window_of(observed, signals)
    filtered = algorithm.apply(*numbers, fitted, window, grid, wanted)
    return in_units(filtered, wanted, observed, window, signals)


_apply = stage(apply_row)


def in_units(
    filtered: Filtered, wanted: Wanted, observed: Observed, window: Window, signals: Array
) -> tuple[Array, ...]:
    """What was wanted, with a variance as its square root."""

    def unless_astray(value: Any, unfiltered: Array | float) -> Array:
        """Where a method has nothing to go by, the measurement passes and its error is unknown."""
        return value if observed.astray is None else value + observed.astray * (unfiltered - value)

    if wanted == "likelihood":
        counts = window.valid if window.needed is None else window.valid & window.needed[:, None]
        return (jnp.where(counts, unless_astray(filtered.log_likelihood, 0), 0),)
    finite, scale = jnp.isfinite(signals), observed.scale[:, None]
    level = jnp.where(finite, jnp.where(finite, signals, 0) - observed.baseline, 0)
    signal = jnp.where(window.valid, scale * unless_astray(filtered.signal, window.samples), level)
    if observed.derived is not None:
        signal = observed.derived.signals(jnp.where(finite, signals, 0), signal)
    if wanted == "signal":
        return (jnp.where(finite, signal, jnp.nan),)
    std = jnp.sqrt(jnp.maximum(unless_astray(filtered.variance, 1), 1e-12))
    std = jnp.where(window.valid, scale * std, jnp.abs(level))
    if observed.derived is not None:
        std = observed.derived.deviations(std)
    return jnp.where(finite, signal, jnp.nan), jnp.where(finite, std, jnp.nan)
