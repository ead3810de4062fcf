"""The chain that every method runs through, for a tile of windows.

    observe (baseline, scale, beats, status) → the method's fit → the method's apply

The stages are compiled apart, so that methods share those that they have in common.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ecgjax.beats import length_transform, peaks
from ecgjax.conditioning import sums
from ecgjax.conditioning.bands import between_frames
from ecgjax.conditioning.baseline import condition, nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.conditioning.loud_hum import without_loud_hum
from ecgjax.conditioning.sums import Sums
from ecgjax.execution.budget import Load
from ecgjax.execution.compiling import compiled, stage
from ecgjax.execution.skipping import if_needed
from ecgjax.filters.params import Params
from ecgjax.methods import METHODS, bank, delineation, quality
from ecgjax.methods.base import Filtered, Wanted, Window
from ecgjax.methods.status import Status
from ecgjax.model import departures

LEAST_BEATS = 4
JOLT = 60  # typical amplitudes; a QRS has up to twenty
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
    def load(self) -> Load:
        method, grid = METHODS[self.method], self.grid
        samples = max(grid.size, 3 * grid.core)  # much of the work is at the core rate
        numbers = method.room * samples + method.pair_room * peaks.slots(grid) ** 2
        return Load(self.leads * method.bulk, self.leads * numbers)


class Observed(NamedTuple):
    baseline: Float[Array, "leads n"]
    scale: Float[Array, " leads"]
    beats: peaks.Beats
    status: Int[Array, " leads"]
    sums: Sums | None = None
    astray: Float[Array, "leads n"] | None = None  # where a method's one mean beat is no use


class Fit(NamedTuple):
    observed: Observed
    fitted: Any  # the method's own


def observe(plan: Plan, _: None, tile: tuple[Array, Array | None]) -> Observed:
    return _observe((plan.grid, plan.baseline, plan.detector), METHODS[plan.method].highpass, tile)


@compiled
def find_peaks(plan: Plan, _: None, tile: tuple[Array, None]) -> peaks.Beats:
    return observe(plan, None, tile).beats


def watch(plan: Plan, tile: tuple[Array, Array | None]) -> Observed:
    """`observe`, and where the signal leaves the method's model."""
    observed = observe(plan, None, tile)
    if not METHODS[plan.method].has_one_beat:
        return observed
    status, astray = _watch(plan.grid, None, (observed, tile[0]))
    return observed._replace(status=status, astray=astray)


def fit(plan: Plan, _: None, tile: tuple[Array, Array | None]) -> Fit:
    return _fitted(plan, watch(plan, tile), tile[0])


def _fitted(plan: Plan, observed: Observed, signals: Array) -> Fit:
    static = METHODS[plan.method].fit, plan.grid, plan.kernels
    return Fit(observed, _fit(static, None, (observed, signals)))


def apply(plan: Plan, params: Params, tile: tuple[Fit, Array]) -> Array:
    return _apply((plan.method, plan.grid, "signal"), params, tile)[0]


def denoise(plan: Plan, params: Params, tile: tuple[Array, Array | None]) -> tuple[Array, Array]:
    """The signal and the status. No model outlives its tile."""
    model = fit(plan, None, tile)
    return apply(plan, params, (model, tile[0])), model.observed.status


def analyze(plan: Plan, params: Params, tile: tuple[Array, Array | None]) -> tuple[Any, ...]:
    """The signal, its error's deviation, the baseline, the beats and the status."""
    model = fit(plan, None, tile)
    signal, std = _apply((plan.method, plan.grid, "variance"), params, (model, tile[0]))
    return signal, std, model.observed.baseline, model.observed.beats, model.observed.status


def judge(plan: Plan, _: None, tile: tuple[Array, None]) -> Array:
    return _judge(plan.grid, None, (_fitted_apart(plan, tile), tile[0]))


def delineate(plan: Plan, _: None, tile: tuple[Array, Array | None]) -> tuple[Any, ...]:
    """The marks, the beats and the quality."""
    model = _fitted_apart(plan, tile)
    marks, trust = _delineate(plan.grid, None, (model, tile[0]))
    return marks, model.observed.beats, trust


def _fitted_apart(plan: Plan, tile: tuple[Array, Array | None]) -> Fit:
    """Every lead on its own, since a sum of two good ones may still be too faint to read."""
    return _fitted(plan, observe(plan, None, tile)._replace(sums=None), tile[0])


@stage
def _observe(static: tuple[Grid, str, str], highpass: float, row: Any) -> Observed:
    (grid, baseline, detector), (signals, given) = static, row
    leads = jax.vmap(lambda signal: condition(signal, grid, baseline, highpass))(signals)
    fixed = jax.vmap(lambda lead: without_loud_hum(lead, grid))(lax.stop_gradient(leads))
    beats = DETECTORS[detector](fixed, grid) if given is None else peaks.adopt(fixed, given, grid)
    seen = (leads.valid[:, beats.peak] & beats.used).sum(-1)
    status = jnp.select(
        [~leads.valid.any(-1), leads.scale == 0, seen < LEAST_BEATS],
        [int(Status.MISSING), int(Status.FLAT), int(Status.NO_BEATS)],
        int(Status.OK),
    )
    found, taken_off = sums.find(signals, leads.baseline, fixed.scale)
    return Observed(taken_off, leads.scale, beats, status.astype(jnp.int32), found)


def window_of(observed: Observed, signals: Float[Array, "leads n"]) -> Window:
    """A jolt is a gap to the methods."""
    scale, finite = nonzero(observed.scale[:, None]), jnp.isfinite(signals)
    level = jnp.where(finite, signals, 0) - observed.baseline
    valid = finite & (jnp.abs(level) <= JOLT * scale)
    samples, usable = jnp.where(valid, level, 0) / scale, observed.status < int(Status.NO_BEATS)
    needed = None if observed.sums is None else ~observed.sums.is_sum
    return Window(samples, valid, observed.beats, usable, observed.baseline / scale, needed)


@stage
def _watch(grid: Grid, _: None, row: tuple[Observed, Array]) -> tuple[Array, Array]:
    window = lax.stop_gradient(window_of(*row))
    astray = jax.vmap(partial(departures.astray, beats=window.beats, grid=grid))(*window[:2])
    astray *= window.usable[:, None]
    status = jnp.where(astray.any(-1), int(Status.PARTLY_BEATLESS), row[0].status)
    return status, if_needed(
        astray > 0, lambda x: between_frames(x, grid.size)[:, : grid.length], astray
    )


@stage
def _fit(static: tuple[Callable[..., Any], Grid, int | None], _: None, row: Any) -> Any:
    fit, grid, kernels = static
    return fit(lax.stop_gradient(window_of(*row)), grid, kernels)


def apply_row(
    static: tuple[str, Grid, Wanted], params: Params, row: tuple[Fit, Array]
) -> tuple[Array, ...]:
    (method, grid, wanted), ((observed, fitted), signals) = static, row
    window = window_of(observed, signals)
    filtered = METHODS[method].apply(params, fitted, window, grid, wanted)
    return in_units(filtered, wanted, observed, window, signals)


def in_units(
    filtered: Filtered, wanted: Wanted, observed: Observed, window: Window, signals: Array
) -> tuple[Array, ...]:
    """What was wanted, with a variance as its square root."""

    def unless_astray(value: Any, unfiltered: Array | float) -> Array:
        """Where a method has nothing to go by, the measurement passes and its error is unknown."""
        return value if observed.astray is None else value + observed.astray * (unfiltered - value)

    if wanted == "surprise":
        counts = window.valid if window.needed is None else window.valid & window.needed[:, None]
        return (jnp.where(counts, unless_astray(filtered.surprise, 0), 0),)
    finite, scale = jnp.isfinite(signals), observed.scale[:, None]
    level = jnp.where(finite, jnp.where(finite, signals, 0) - observed.baseline, 0)
    signal = jnp.where(window.valid, scale * unless_astray(filtered.signal, window.samples), level)
    if observed.sums is not None:
        signal = observed.sums.filtered(level, signal)
    if wanted == "signal":
        return (jnp.where(finite, signal, jnp.nan),)
    std = jnp.sqrt(jnp.maximum(unless_astray(filtered.variance, 1), 1e-12))
    std = jnp.where(window.valid, scale * std, jnp.abs(level))
    if observed.sums is not None:
        std = observed.sums.deviations(std)
    return jnp.where(finite, signal, jnp.nan), jnp.where(finite, std, jnp.nan)


_apply = stage(apply_row)


@stage
def _judge(grid: Grid, _: None, row: tuple[Fit, Array]) -> Array:
    return _judged(grid, *row)[-1]


@stage
def _delineate(grid: Grid, _: None, row: tuple[Fit, Array]) -> tuple[Array, Array]:
    window, leads, trust = _judged(grid, *lax.stop_gradient(row))
    return delineation.mark(leads, window, trust, grid), trust


def _judged(grid: Grid, model: Fit, signals: Array) -> tuple[Window, quality.Filtered, Array]:
    window = window_of(model.observed, signals)
    leads = bank.lead_by_lead(model.fitted, window, grid)
    trust = quality.judge(model.fitted, leads, window, signals, grid)
    return window, leads, trust * (model.observed.scale[:, None] > 0)
