"""Skipping derived leads, such as III, aVR, aVL and aVF, which are combinations of two others.

The chain runs on the independent leads, and the derived ones are computed from its results.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ecgjax.beats.peaks import Beats
from ecgjax.conditioning import derived
from ecgjax.conditioning.derived import Derived
from ecgjax.execution.budget import Load
from ecgjax.execution.compiling import compiled_by, stage
from ecgjax.execution.skipping import skips_in_groups, with_fast_path
from ecgjax.pipeline.plan import Plan, Signals


class Output(NamedTuple):
    signal: Float[Array, "leads n"]
    status: Int[Array, " leads"]
    std: Float[Array, "leads n"] | None = None
    baseline: Float[Array, "leads n"] | None = None
    beats: Beats | None = None


def find(signals: Signals, plan: Plan) -> Derived | None:
    return _find(signals, fs=plan.grid.fs)[0] if derived.expected_count(plan.leads) else None


def skipped(
    chain: Callable[[Signals, Derived | None, Plan], Output], signals: Signals, plan: Plan
) -> Output:
    """Run `chain` on a tile, without the derived leads if that is possible.

    It is possible if every record has as many derived leads as a standard ECG, such as 4 of 12.
    """
    if not derived.expected_count(plan.leads):
        return chain(signals, None, plan)
    with compiled_by(None):
        found, has_usual_count = _find(signals, fs=plan.grid.fs)

    def without_them() -> Output:
        return _restore_rows(found, signals, chain(_without_derived(found, signals), None, plan))

    def with_them() -> Output:
        if not (skips_in_groups(signals) and (group := _group(plan))):
            return chain(signals, found, plan)
        output = chain(*_derived_last(signals, found), plan._replace(group=group))
        return _in_given_order(output, found)

    return with_fast_path(has_usual_count, without_them, with_them)


def load(plan: Plan) -> Load:
    """Return the memory and tile size of a chain that runs through `skipped`."""
    group = _group(plan)
    return plan.load._replace(grouped_signals=group and group * plan.algorithm.tile_divisor)


def _group(plan: Plan) -> int | None:
    """Return how many leads to take at a time, so that the derived ones fill whole groups.

    The result is None if no derived leads are expected, and for groups of one, which would be too
    small to vectorise.
    """
    usual = derived.expected_count(plan.leads)
    return size if usual and (size := math.gcd(plan.leads, usual)) > 1 else None


@stage
def _find(signals: Float[Array, "leads n"], *, fs: float) -> tuple[Derived, Bool[Array, ""]]:
    found = derived.find(signals, fs)
    return found, found.is_derived.sum() == derived.expected_count(len(signals))


@stage
def _without_derived(found: Derived, signals: Float[Array, "leads n"]) -> Float[Array, "fewer n"]:
    return found.without_derived(signals)


@stage
def _restore_rows(found: Derived, signals: Float[Array, "leads n"], output: Output) -> Output:
    signal, status, std, baseline = jax.tree.map(found.restore_rows, output[:4])
    gaps = jnp.where(jnp.isfinite(signals), 0, jnp.nan)
    signal, status = found.signals(signals, signal) + gaps, found.statuses(status)
    if std is None:
        return Output(signal, status)
    std, baseline = found.deviations(std) + gaps, found.baselines(baseline)
    return Output(signal, status, std, baseline, output.beats)


@stage
def _derived_last(signals: Float[Array, "leads n"], found: Derived) -> tuple[Array, Derived]:
    order = jnp.argsort(found.is_derived)
    pair = jnp.argsort(order)[found.pair]
    return signals[order], Derived(
        found.is_derived[order], pair, found.weights[order], found.means[order]
    )


@stage
def _in_given_order(output: Output, found: Derived) -> Output:
    places = jnp.argsort(jnp.argsort(found.is_derived))
    of_leads = jax.tree.map(lambda x: x[places], output._replace(beats=None))
    return of_leads._replace(beats=output.beats)
