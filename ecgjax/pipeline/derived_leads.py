"""Leaving the derived leads out of a chain, and working them out from the others afterwards."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecgjax.beats.peaks import Beats
from ecgjax.conditioning import derived
from ecgjax.conditioning.derived import Derived
from ecgjax.execution.compiling import compiled_by, stage
from ecgjax.execution.skipping import all_known_to_count
from ecgjax.pipeline.plan import Plan, Signals


class Output(NamedTuple):
    signal: Float[Array, "leads n"]
    status: Int[Array, " leads"]
    std: Float[Array, "leads n"] | None = None
    baseline: Float[Array, "leads n"] | None = None
    beats: Beats | None = None


def find(plan: Plan, signals: Signals) -> Derived | None:
    return _find(plan.grid.fs, None, signals) if derived.usual(plan.leads) else None


def skipped(
    chain: Callable[[Signals, Derived | None], Output], plan: Plan, signals: Signals
) -> Output:
    """If each record of the tile has the usual number of them, the chain gets only the others."""
    with compiled_by(None):
        found = find(plan, signals)
    if found is None or not all_known_to_count(found.is_derived, derived.usual(plan.leads)):
        return chain(signals, found)
    output = chain(_left_out(None, None, (found, signals)), None)
    return _put_back(None, None, (found, signals, output))


@stage
def _find(fs: float, _: None, signals: Array) -> Derived:
    return derived.find(signals, fs)


@stage
def _left_out(_: None, __: None, row: tuple[Derived, Array]) -> Array:
    return row[0].left_out(row[1])


@stage
def _put_back(_: None, __: None, row: tuple[Derived, Array, Output]) -> Output:
    found, signals, output = row
    signal, status, std, baseline = jax.tree.map(found.put_back, output[:4])
    gaps = jnp.where(jnp.isfinite(signals), 0, jnp.nan)
    signal, status = found.signals(signals, signal) + gaps, found.statuses(status)
    if std is None:
        return Output(signal, status)
    std, baseline = found.deviations(std) + gaps, found.baselines(baseline)
    return Output(signal, status, std, baseline, output.beats)
