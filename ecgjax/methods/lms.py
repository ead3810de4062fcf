"""`lms` and `mvss-lms`: an impulse a little before each R peak, and one weight for each delay."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ecgjax.beats.phase import cumulative_beats, rhythm
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid, segments
from ecgjax.execution.vectors import sums_by_index
from ecgjax.filters.lms import Input
from ecgjax.methods import beat_free
from ecgjax.methods.base import Algorithm, Filtered, KernelChoice, Wanted, Window
from ecgjax.model.mean_beat import NOISE_FLOOR

LONGEST_SECONDS = 1.5  # the length of the delay line
LEAD_IN = 0.3  # the impulse precedes the R peak by this share of the median RR, up to 0.3 s
FIRST_BEATS = 4  # the weights start from the mean of this many beats
# Each step of the scan filters a run of samples this long. An impulse that follows the last one
# sooner is ignored.
RUN_SECONDS = 0.125


class Fitted(NamedTuple):
    tap: Int[Array, "leads n"]
    weights: Float[Array, "leads taps"]  # the initial weights
    noise: Float[Array, " leads"]


def tap_count(fs: float) -> int:
    return round(LONGEST_SECONDS * fs)


def _run_length(grid: Grid) -> int:
    return int(RUN_SECONDS * grid.fs)


def fit(window: Window, grid: Grid, _: KernelChoice) -> Fitted:
    beats, taps = window.beats, tap_count(grid.fs)
    lead_in = LEAD_IN * jnp.minimum(rhythm(beats, grid).interval, grid.fs)
    impulse = jnp.round(beats.position - jnp.round(lead_in))
    restarts = beats.used & jnp.append(True, jnp.diff(impulse) >= _run_length(grid))
    count = cumulative_beats(impulse, beats.used, grid.length)
    latest = lax.cummax(jnp.where(restarts, impulse, impulse[0])).astype(int)
    since = jnp.arange(grid.length) - latest[count - 1]
    tap = jnp.where(count > 0, jnp.minimum(since, taps), taps)

    def lead(samples: Array, valid: Array, usable: Array) -> Fitted:
        def mean_by_tap(where: Array) -> Array:
            sums = sums_by_index(jnp.stack([samples * where, where], -1), tap, taps + 1)
            return sums[:, 0] / nonzero(sums[:, 1])

        # The paper starts with zero weights, which would erase the first beats of every window.
        first = valid & (count < jnp.min(count, where=valid, initial=count[-1]) + 1 + FIRST_BEATS)
        noise = jnp.sum((samples - mean_by_tap(valid)[tap]) ** 2, where=valid) / (valid.sum() + 1)
        return Fitted(jnp.where(usable, tap, taps), mean_by_tap(first)[:taps], noise + NOISE_FLOOR)

    return window.each_lead(lead)(window.samples, window.valid, window.usable)


def algorithm(module: ModuleType) -> Algorithm:
    return Algorithm(fit, partial(_apply, module), uses_mean_beat=True)


def _apply(
    module: ModuleType,
    params: Any,
    _: object,
    fitted: Fitted,
    window: Window,
    grid: Grid,
    __: Wanted,
) -> Filtered:
    params, active = params.per_sample(grid.fs), fitted.tap < fitted.weights.shape[-1]

    def lead(fitted: Fitted, samples: Array) -> Array:
        state = module.init(params, fitted.weights, fitted.noise)
        runs = Input(*(segments(x, _run_length(grid)) for x in (samples, fitted.tap)))
        return lax.scan(partial(module.step, params), state, runs)[1].ravel()[: grid.length]

    output = window.each_lead(lead)(fitted, jnp.where(window.valid, window.samples, jnp.nan))
    fallback = beat_free.smoothed(beat_free.spectra(window, grid), grid)
    mu = params.mu if hasattr(params, "mu") else params.mu_min
    misadjustment = jnp.where(active, mu / (1 - mu), 1)
    return Filtered(jnp.where(active, output, fallback), fitted.noise[:, None] * misadjustment)
