"""What is found before any method runs: the baseline, the scale, the beats and a status."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ecgjax.beats import length_transform, peaks
from ecgjax.conditioning.bands import between_frames
from ecgjax.conditioning.baseline import condition, nonzero
from ecgjax.conditioning.derived import Derived
from ecgjax.conditioning.grid import Grid
from ecgjax.conditioning.loud_hum import without_loud_hum
from ecgjax.execution.arrays import for_each
from ecgjax.execution.compiling import compiled, stage
from ecgjax.execution.skipping import if_needed
from ecgjax.methods.base import Window
from ecgjax.methods.status import Status
from ecgjax.model import departures
from ecgjax.pipeline.plan import Plan, Shared, Tile

LEAST_BEATS = 4
JOLT = 60  # typical amplitudes; a QRS has up to twenty
DETECTORS = {"learned": peaks.detect, "length-transform": length_transform.detect}


class Observed(NamedTuple):
    baseline: Float[Array, "leads n"]
    scale: Float[Array, " leads"]
    beats: peaks.Beats
    status: Int[Array, " leads"]
    derived: Derived | None = None
    astray: Float[Array, "leads n"] | None = None  # where a method's one mean beat is no use


def observe(plan: Plan, shared: Shared, tile: Tile, derived: Derived | None = None) -> Observed:
    numbers = plan.algorithm.highpass, shared.weights["detector"]
    return _observe((plan.grid, plan.baseline, plan.detector), numbers, (*tile, derived))


def watch(plan: Plan, shared: Shared, tile: Tile, derived: Derived | None = None) -> Observed:
    """`observe`, and where the signal leaves the method's model."""
    observed = observe(plan, shared, tile, derived)
    if not plan.algorithm.has_one_beat:
        return observed
    status, astray = _watch(plan.grid, None, (observed, tile[0]))
    return observed._replace(status=status, astray=astray)


@compiled
def find_peaks(plan: Plan, shared: Shared, tile: Tile) -> peaks.Beats:
    return observe(plan, shared, tile).beats


def window_of(observed: Observed, signals: Float[Array, "leads n"]) -> Window:
    """A jolt is a gap to the methods."""
    scale, finite = nonzero(observed.scale[:, None]), jnp.isfinite(signals)
    level = jnp.where(finite, signals, 0) - observed.baseline
    valid = finite & (jnp.abs(level) <= JOLT * scale)
    samples, usable = jnp.where(valid, level, 0) / scale, observed.status < int(Status.NO_BEATS)
    needed = None if observed.derived is None else ~observed.derived.is_derived
    return Window(samples, valid, observed.beats, usable, observed.baseline / scale, needed)


@stage
def _observe(static: tuple[Grid, str, str], shared: Any, row: Any) -> Observed:
    (grid, baseline, detector), (highpass, networks) = static, shared
    signals, given, derived = row
    leads = for_each(lambda signal: condition(signal, grid, baseline, highpass))(signals)
    voters = for_each(lambda lead: without_loud_hum(lead, grid))(lax.stop_gradient(leads))
    if derived is not None:  # such a lead shows no beat that its pair does not
        silenced = for_each(lambda lead, kept: jax.tree.map(kept.__mul__, lead))
        voters = silenced(voters, ~derived.is_derived)
    if given is None:
        beats = DETECTORS[detector](lax.stop_gradient(networks), voters, grid)
    else:
        beats = peaks.adopt(voters, given, grid)
    seen = (leads.valid[:, beats.peak] & beats.used).sum(-1)
    status = jnp.select(
        [~leads.valid.any(-1), leads.scale == 0, seen < LEAST_BEATS],
        [int(Status.MISSING), int(Status.FLAT), int(Status.NO_BEATS)],
        int(Status.OK),
    ).astype(jnp.int32)
    if derived is None:
        return Observed(leads.baseline, leads.scale, beats, status)
    taken_off = derived.baselines(leads.baseline)
    return Observed(taken_off, leads.scale, beats, derived.statuses(status), derived)


@stage
def _watch(grid: Grid, _: None, row: tuple[Observed, Array]) -> tuple[Array, Array]:
    observed, window = row[0], lax.stop_gradient(window_of(*row))
    astray = for_each(partial(departures.astray, beats=window.beats, grid=grid))(*window[:2])
    astray *= window.usable[:, None]
    status = jnp.where(astray.any(-1), int(Status.PARTLY_BEATLESS), observed.status)
    status = status if observed.derived is None else observed.derived.statuses(status)
    return status, if_needed(
        astray > 0, lambda x: between_frames(x, grid.size)[:, : grid.length], astray
    )
