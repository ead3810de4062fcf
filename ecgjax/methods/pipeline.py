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
from ecgjax.execution.arrays import for_each
from ecgjax.execution.budget import Load
from ecgjax.execution.compiling import compiled, right_away, stage
from ecgjax.execution.skipping import all_known_to_count, if_needed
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
        return Load((self.leads - sums.usual(self.leads)) * method.bulk, self.leads * numbers)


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


class Output(NamedTuple):
    signal: Float[Array, "leads n"]
    status: Int[Array, " leads"]
    std: Float[Array, "leads n"] | None = None
    baseline: Float[Array, "leads n"] | None = None
    beats: peaks.Beats | None = None


Tile = tuple[Array, Array | None]  # the signals, and the caller's peaks


def sums_of(plan: Plan, signals: Array) -> Sums | None:
    return _find_sums(plan.grid.fs, None, signals) if sums.usual(plan.leads) else None


def observe(plan: Plan, tile: Tile, found: Sums | None) -> Observed:
    static = plan.grid, plan.baseline, plan.detector
    return _observe(static, METHODS[plan.method].highpass, (*tile, found))


@compiled
def find_peaks(plan: Plan, _: None, tile: Tile) -> peaks.Beats:
    return observe(plan, tile, None).beats


def watch(plan: Plan, tile: Tile, found: Sums | None = None) -> Observed:
    """`observe`, and where the signal leaves the method's model."""
    observed = observe(plan, tile, found)
    if not METHODS[plan.method].has_one_beat:
        return observed
    status, astray = _watch(plan.grid, None, (observed, tile[0]))
    return observed._replace(status=status, astray=astray)


def fit(plan: Plan, _: None, tile: Tile) -> Fit:
    return _fitted(plan, watch(plan, tile, sums_of(plan, tile[0])), tile[0])


def _fitted(plan: Plan, observed: Observed, signals: Array) -> Fit:
    static = METHODS[plan.method].fit, plan.grid, plan.kernels
    return Fit(observed, _fit(static, None, (observed, signals)))


def apply(plan: Plan, params: Params, tile: tuple[Fit, Array]) -> Array:
    return _apply((plan.method, plan.grid, "signal"), params, tile)[0]


def denoise(plan: Plan, params: Params, tile: Tile) -> Output:
    return _filter(plan, "signal", params, tile)


def analyze(plan: Plan, params: Params, tile: Tile) -> Output:
    return _filter(plan, "variance", params, tile)


def _filter(plan: Plan, wanted: Wanted, params: Params, tile: Tile) -> Output:
    """No model outlives its tile. So where every row has the usual sums, they get none."""

    def through(signals: Array, found: Sums | None) -> Output:
        model = _fitted(plan, watch(plan, (signals, tile[1]), found), signals)
        signal, *std = _apply((plan.method, plan.grid, wanted), params, (model, signals))
        output, observed = Output(signal, model.observed.status, *std), model.observed
        return output._replace(baseline=observed.baseline, beats=observed.beats) if std else output

    with right_away():
        signals, found = tile[0], sums_of(plan, tile[0])
    if found is None or not all_known_to_count(found.is_sum, sums.usual(plan.leads)):
        return through(signals, found)
    output = through(_without_sums(None, None, (found, signals)), None)
    return _with_sums(None, None, (found, signals, output))


def judge(plan: Plan, _: None, tile: Tile) -> Array:
    return _judge(plan.grid, None, (_fitted_apart(plan, tile), tile[0]))


def delineate(plan: Plan, _: None, tile: Tile) -> tuple[Any, ...]:
    """The marks, the beats and the quality."""
    model = _fitted_apart(plan, tile)
    marks, trust = _delineate(plan.grid, None, (model, tile[0]))
    return marks, model.observed.beats, trust


def _fitted_apart(plan: Plan, tile: Tile) -> Fit:
    """Every lead on its own, since a sum of two good ones may still be too faint to read."""
    observed = observe(plan, tile, sums_of(plan, tile[0]))
    return _fitted(plan, observed._replace(sums=None), tile[0])


@stage
def _find_sums(fs: float, _: None, signals: Array) -> Sums:
    return sums.find(signals, fs)


@stage
def _without_sums(_: None, __: None, row: tuple[Sums, Array]) -> Array:
    return row[0].left_out(row[1])


@stage
def _with_sums(_: None, __: None, row: tuple[Sums, Array, Output]) -> Output:
    found, signals, output = row
    signal, status, std, baseline = jax.tree.map(found.put_back, output[:4])
    gaps = jnp.where(jnp.isfinite(signals), 0, jnp.nan)
    signal, status = found.signals(signals, signal) + gaps, found.statuses(status)
    if std is None:
        return Output(signal, status)
    std, baseline = found.deviations(std) + gaps, found.baselines(baseline)
    return Output(signal, status, std, baseline, output.beats)


@stage
def _observe(static: tuple[Grid, str, str], highpass: float, row: Any) -> Observed:
    (grid, baseline, detector), (signals, given, found) = static, row
    leads = for_each(lambda signal: condition(signal, grid, baseline, highpass))(signals)
    fixed = for_each(lambda lead: without_loud_hum(lead, grid))(lax.stop_gradient(leads))
    if found is not None:  # a sum has nothing to add
        fixed = for_each(lambda lead, kept: jax.tree.map(kept.__mul__, lead))(fixed, ~found.is_sum)
    beats = DETECTORS[detector](fixed, grid) if given is None else peaks.adopt(fixed, given, grid)
    seen = (leads.valid[:, beats.peak] & beats.used).sum(-1)
    status = jnp.select(
        [~leads.valid.any(-1), leads.scale == 0, seen < LEAST_BEATS],
        [int(Status.MISSING), int(Status.FLAT), int(Status.NO_BEATS)],
        int(Status.OK),
    ).astype(jnp.int32)
    if found is None:
        return Observed(leads.baseline, leads.scale, beats, status)
    taken_off = found.baselines(leads.baseline)
    return Observed(taken_off, leads.scale, beats, found.statuses(status), found)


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
    astray = for_each(partial(departures.astray, beats=window.beats, grid=grid))(*window[:2])
    astray *= window.usable[:, None]
    status = jnp.where(astray.any(-1), int(Status.PARTLY_BEATLESS), row[0].status)
    status = status if row[0].sums is None else row[0].sums.statuses(status)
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
        signal = observed.sums.signals(jnp.where(finite, signals, 0), signal)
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
