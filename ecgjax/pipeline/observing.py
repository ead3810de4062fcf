"""The first stage of every chain: finding the baseline, the scale, the beats and a status."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax.beats import length_transform
from ecgjax.beats.peaks import Beats, detect, from_given_peaks
from ecgjax.conditioning.bands import between_frames
from ecgjax.conditioning.baseline import BASELINES, HIGHPASS, Conditioned, condition, nonzero
from ecgjax.conditioning.derived import Derived
from ecgjax.conditioning.grid import Grid
from ecgjax.conditioning.strong_mains import without_strong_mains
from ecgjax.execution.arrays import for_each
from ecgjax.execution.budget import Load
from ecgjax.execution.compiling import compiled, stage
from ecgjax.execution.skipping import for_each_needed, if_needed
from ecgjax.learned import Networks
from ecgjax.methods.base import Window
from ecgjax.methods.status import Status, with_unshared
from ecgjax.model import departures
from ecgjax.pipeline.plan import Peaks, Plan, Shared, Signals

MIN_BEATS = 4  # the fewest beats to which a beat model is fitted
# A sample is an artefact above this many times the typical amplitude. A QRS reaches up to 20.
ARTEFACT_AMPLITUDE = 60
DETECTORS = {"learned": detect, "length-transform": length_transform.detect}


class Observed(NamedTuple):
    baseline: Float[Array, "leads n"]
    scale: Float[Array, " leads"]
    beats: Beats
    status: Int[Array, " leads"]
    derived: Derived | None = None
    off_model: Float[Array, "leads n"] | None = None  # 1 where one mean beat cannot model a lead


def observe(
    signals: Signals, peaks: Peaks, derived: Derived | None = None, *, plan: Plan, shared: Shared
) -> Observed:
    return _observe(
        signals,
        peaks,
        derived,
        highpass=np.float64(plan.algorithm.highpass),  # traced, so one program serves all cutoffs
        networks=shared.weights["detector"],
        grid=plan.grid,
        baseline=plan.baseline,
        detector=plan.detector,
        group=plan.group,
    )


def observe_off_model(
    signals: Signals, peaks: Peaks, derived: Derived | None = None, *, plan: Plan, shared: Shared
) -> Observed:
    """Run `observe`. If the method uses one mean beat, also find where that does not fit."""
    observed = observe(signals, peaks, derived, plan=plan, shared=shared)
    if not plan.algorithm.uses_mean_beat:
        return observed
    status, off_model = _find_off_model(observed, signals, grid=plan.grid, group=plan.group)
    return observed._replace(status=status, off_model=off_model)


def reported_status(observed: Observed) -> Int[Array, "rows leads"]:
    """Return the status to report to the caller: `observed.status`, with `UNSHARED_BEATS` added."""
    if (sharing := observed.beats.sharing) is None:
        return observed.status
    return _with_unshared(observed.status, sharing.leads_differ)


_with_unshared = stage(with_unshared)


@compiled
def find_peaks(signals: Signals, *, networks: Networks, grid: Grid, detector: str) -> Beats:
    return _observe(signals, None, None, networks=networks, grid=grid, detector=detector).beats


def load(grid: Grid) -> Load:
    """Return the memory that `find_peaks` needs for one lead."""
    return Load(signals=4, numbers=20 * grid.samples_held)


def window_of(
    observed: Observed, signals: Float[Array, "leads n"], group: int | None = None
) -> Window:
    """Return a method's input: scaled signals without baseline, with large artefacts as missing."""
    scale, finite = nonzero(observed.scale[:, None]), jnp.isfinite(signals)
    level = jnp.where(finite, signals, 0) - observed.baseline
    valid = finite & (jnp.abs(level) <= ARTEFACT_AMPLITUDE * scale)
    samples, usable = jnp.where(valid, level, 0) / scale, observed.status < int(Status.NO_BEATS)
    needed = None if observed.derived is None else ~observed.derived.is_derived
    return Window(samples, valid, observed.beats, usable, observed.baseline / scale, needed, group)


@stage
def _observe(
    signals: Float[Array, "leads n"],
    given: Int[Array, " slots"] | None,
    derived: Derived | None,
    *,
    networks: Networks,
    grid: Grid,
    detector: str,
    baseline: str = BASELINES[0],
    highpass: Float[ArrayLike, ""] = HIGHPASS,
    group: int | None = None,
) -> Observed:
    def conditioned(signal: Float[Array, " n"]) -> tuple[Array, Array, Conditioned]:
        lead = condition(signal, grid, baseline, highpass)
        return lead.baseline, lead.scale, without_strong_mains(lax.stop_gradient(lead), grid)

    needed = None if derived is None else ~derived.is_derived
    wander, scale, voters = for_each_needed(conditioned, needed, group)(signals)
    valid = jnp.isfinite(signals)
    if derived is not None:  # a derived lead adds no information, so the detector gets zeros
        masked = for_each(lambda lead, kept: jax.tree.map(kept.__mul__, lead))
        voters = masked(voters, needed)
    if given is None:
        beats = DETECTORS[detector](lax.stop_gradient(networks), voters, grid)
    else:
        beats = from_given_peaks(voters, given, grid)
    beat_count = (valid[:, beats.peak] & beats.used).sum(-1)
    status = jnp.select(
        [~valid.any(-1), scale == 0, beat_count < MIN_BEATS],
        [int(Status.MISSING), int(Status.FLAT), int(Status.NO_BEATS)],
        int(Status.OK),
    ).astype(jnp.int32)
    if derived is None:
        return Observed(wander, scale, beats, status)
    baselines = derived.baselines(wander)
    return Observed(baselines, scale, beats, derived.statuses(status), derived)


@stage
def _find_off_model(
    observed: Observed, signals: Float[Array, "leads n"], *, grid: Grid, group: int | None
) -> tuple[Int[Array, " leads"], Float[Array, "leads n"]]:
    window = window_of(*lax.stop_gradient((observed, signals)), group)
    of_lead = partial(departures.off_model, beats=window.beats, grid=grid)
    off_model = window.each_lead(of_lead)(window.samples, window.valid)
    off_model *= window.usable[:, None]
    status = jnp.where(off_model.any(-1), int(Status.PARTLY_BEATLESS), observed.status)
    status = status if observed.derived is None else observed.derived.statuses(status)
    return status, if_needed(
        off_model > 0, lambda x: between_frames(x, grid.size)[:, : grid.length], off_model
    )
