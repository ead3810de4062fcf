"""The mean beat of each lead, and a filter of one lead run on all of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecgjax.beats import phase as phases
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.scans.dispatch import with_fused_scans
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import count
from ecgjax.filters.dynamics import Input, Levels
from ecgjax.methods.base import Algorithm, Filtered, KernelChoice, Window
from ecgjax.model import five_waves, mean_beat
from ecgjax.model.kernels import Kernels

KERNELS = 12
MIN_SPREAD = 0.01  # of the RR interval; a paced rhythm has none, and ω needs some


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lead:
    """One window of one lead, as the function of a `Method` gets it."""

    samples: Float[Array, " n"]  # no baseline, a typical amplitude of one; NaN where missing
    phase: Float[Array, " n"]  # from −π to π, and zero at an R peak
    template: Float[Array, " n"]  # the sum of the fitted kernels at that phase
    inputs: Input  # for `step` of `filters.ekf` and `filters.diff_ekf`
    levels: Levels  # for their `init`
    fs: float = field(metadata={"static": True})


class Fitted(NamedTuple):
    kernels: Kernels
    levels: Levels
    phase: Float[Array, "leads n"]
    template: Float[Array, "leads n"]  # g(phase)
    slope: Float[Array, "leads n"]
    shape_variance: Float[Array, "leads n"]


def algorithm(apply: Callable[..., Filtered]) -> Algorithm:
    """One that filters each lead around its mean beat."""
    return Algorithm(
        fit, apply, uses_mean_beat=True, has_kernels=True, has_five_waves=True, has_likelihood=True
    )


def fit(window: Window, grid: Grid, choice: KernelChoice) -> Fitted:
    interval, spread = phases.rhythm(window.beats, grid)
    phase, pace = phases.assign(window.beats, interval, grid), 2 * jnp.pi / interval

    def lead(samples: Array, valid: Array, usable: Array) -> Fitted:
        mean = mean_beat.by_phase(samples * usable, valid, phase)
        if choice == "PQRST":
            kernels = five_waves.fit(*mean, pace * grid.fs)
        else:
            kernels = mean_beat.fit_kernels(*mean, choice or KERNELS)
        template, slope, shape_variance = mean_beat.along(kernels, phase, pace)
        noise = jax.tree.map(
            partial(jnp.where, usable),
            mean_beat.noise_around_beats(samples - template, valid, phase),
            if_needed(~usable, jax.checkpoint(mean_beat.noise_without_beats), samples, valid),
        )
        power = jnp.sum(template**2, where=valid) / (count(valid) + 1)
        levels = levels_of(pace, spread, power, noise)
        return Fitted(kernels, levels, phase, template, slope, shape_variance)

    return window.each_lead(lead)(window.samples, window.valid, window.usable)


def levels_of(pace: Array, spread: Array, power: Array, noise: mean_beat.Noise) -> Levels:
    """From the phase's step in radians, its relative deviation, and the mean beat's power."""
    return Levels(pace**2 / 12, (pace * (spread + MIN_SPREAD)) ** 2, power, *noise)


def lead_of(
    fitted: Fitted, samples: Float[Array, " n"], valid: Bool[Array, " n"], fs: float
) -> Lead:
    samples = jnp.where(valid, samples, jnp.nan)
    inputs = Input(samples - fitted.template, fitted.slope, fitted.shape_variance, fitted.phase)
    return Lead(samples, fitted.phase, fitted.template, inputs, fitted.levels, fs)


def each(run: Callable[[Lead], Filtered], fitted: Fitted, window: Window, grid: Grid) -> Filtered:
    def lead(fitted: Fitted, samples: Array, valid: Array) -> Filtered:
        return with_fused_scans(run, lead_of(fitted, samples, valid, grid.fs))

    return window.each_lead(lead)(fitted, window.samples, window.valid)
