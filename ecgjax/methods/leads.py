"""Fitting each lead's mean beat, and running a filter of one lead on all the leads."""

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

KERNELS = 12  # the default number of Gaussian kernels in the mean beat
MIN_SPREAD = 0.01  # added to the RR intervals' relative spread, which is zero in a paced rhythm


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lead:
    """One window of one lead, as the function of a `Method` gets it.

    Attributes:
        samples: The signal without its baseline, scaled to a typical amplitude of one. It is NaN
            where missing, as in the padding of a short signal. Keep NaN out of your state.
        phase: Each sample's cardiac phase in radians, from −π to π and zero at each R peak.
        template: The sum of the fitted kernels at that phase. It is zero without usable beats.
        inputs: The inputs of `step` in `filters.ekf` and `filters.diff_ekf`, for every sample.
        levels: The variances that `init` takes in those two filters.
        fs: The sampling rate in Hz, as a Python float. With a fast `heart_rate`, it is divided by
            the factor that slows that range down to a human's.
    """

    samples: Float[Array, " n"]
    phase: Float[Array, " n"]
    template: Float[Array, " n"]
    inputs: Input
    levels: Levels
    fs: float = field(metadata={"static": True})


class Fitted(NamedTuple):
    kernels: Kernels
    levels: Levels
    phase: Float[Array, "leads n"]
    template: Float[Array, "leads n"]  # the sum of the kernels at `phase`
    slope: Float[Array, "leads n"]
    shape_variance: Float[Array, "leads n"]


def algorithm(apply: Callable[..., Filtered]) -> Algorithm:
    """Make an algorithm that filters each lead around its mean beat."""
    return Algorithm(
        fit, apply, uses_mean_beat=True, has_kernels=True, has_five_waves=True, has_likelihood=True
    )


def fit(window: Window, grid: Grid, choice: KernelChoice) -> Fitted:
    interval, spread = phases.rhythm(window.beats, grid)
    phase, phase_step = phases.assign(window.beats, interval, grid), 2 * jnp.pi / interval

    def lead(samples: Array, valid: Array, usable: Array) -> Fitted:
        mean = mean_beat.by_phase(samples * usable, valid, phase)
        if choice == "PQRST":
            kernels = five_waves.fit(*mean, phase_step * grid.fs)
        else:
            kernels = mean_beat.fit_kernels(*mean, choice or KERNELS)
        template, slope, shape_variance = mean_beat.interpolate(kernels, phase, phase_step)
        noise = jax.tree.map(
            partial(jnp.where, usable),
            mean_beat.noise_around_beats(samples - template, valid, phase),
            if_needed(~usable, jax.checkpoint(mean_beat.noise_without_beats), samples, valid),
        )
        power = jnp.sum(template**2, where=valid) / (count(valid) + 1)
        levels = levels_of(phase_step, spread, power, noise)
        return Fitted(kernels, levels, phase, template, slope, shape_variance)

    return window.each_lead(lead)(window.samples, window.valid, window.usable)


def levels_of(phase_step: Array, spread: Array, power: Array, noise: mean_beat.Noise) -> Levels:
    """Return the variances for the extended Kalman filters.

    `phase_step` is the advance of the phase in one sample, `spread` is its relative variation, and
    `power` is the mean beat's power.
    """
    return Levels(phase_step**2 / 12, (phase_step * (spread + MIN_SPREAD)) ** 2, power, *noise)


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
