"""`beat-kf`: pre-filter, cut into beats, filter from beat to beat, and put the beats back."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid, lowpass
from ecgjax.filters import beat_kf
from ecgjax.methods import beat_free
from ecgjax.methods.base import Algorithm, Filtered, KernelChoice, Wanted, Window, log_normal
from ecgjax.model import beat_noise

FIRST_BEATS = 8  # the filter starts from the mean of this many beats
CUTOFF = 90  # Hz; of the pre-filter's low-pass
NOTCH_WIDTH = 1.0  # Hz to each side of the mains frequency


class Fitted(NamedTuple):
    start: Float[Array, "leads width"]
    start_variance: Float[Array, " leads"]
    noise: Float[Array, "leads slots"]


def prefilter(grid: Grid) -> Float[np.ndarray, " bins"]:
    """Return the response of a low-pass and the mains notches. The baseline is removed earlier."""
    hertz = grid.hertz * grid.time_scale
    notches = [1 - lowpass(hertz - mains, NOTCH_WIDTH, 2) for mains in (50, 60)]
    return lowpass(grid.hertz, CUTOFF, 4) * np.prod(notches, 0)


def _cut(
    spectra: Complex[Array, "leads bins"], window: Window, grid: Grid
) -> tuple[Rows, Float[Array, "leads slots width"], Float[Array, "leads slots width"]]:
    rows = Rows(window.beats.position, window.beats.used, grid.fs)
    beats = jax.vmap(rows.cut)(beat_free.filtered(spectra, prefilter(grid), grid))
    weight = rows.weights(jax.vmap(rows.slice)(window.valid))
    return rows, beats, weight


def fit(window: Window, grid: Grid, _: KernelChoice) -> Fitted:
    _rows, beats, weight = _cut(beat_free.spectra(window, grid), window, grid)
    first = weight * (jnp.cumsum(weight.any(-1), -1) <= FIRST_BEATS)[..., None]
    start = (first * beats).sum(1) / jnp.maximum(first.sum(1), 1)
    scatter = (first * (beats - start[:, None]) ** 2).sum((1, 2)) / nonzero(first.sum((1, 2)))
    others = window.samples if window.needed is None else window.samples * window.needed[:, None]
    return Fitted(start, scatter / FIRST_BEATS, beat_noise.estimate(others, beats, weight))


def apply(
    params: beat_kf.Params, _: object, fitted: Fitted, window: Window, grid: Grid, wanted: Wanted
) -> Filtered:
    spectra = beat_free.spectra(window, grid)
    rows, beats, weight = _cut(spectra, window, grid)

    def lead(
        fitted: Fitted, beats: Array, weight: Array, fallback: Array, usable: Array
    ) -> Filtered:
        state = beat_kf.init(params, fitted.start, fitted.start_variance)
        inputs = beat_kf.Input(beats, weight, fitted.noise)
        output = lax.scan(partial(beat_kf.step, params), state, inputs)[1]
        if wanted == "likelihood":
            each = log_normal(output.innovation, output.innovation_variance[:, None])
            return Filtered(log_likelihood=usable * rows.paste(each, 0 * fallback, aligned=False))
        variance = rows.paste(output.variance[:, None], jnp.ones_like(fallback), aligned=False)
        signal = rows.paste(output.beat, fallback)
        return Filtered(jnp.where(usable, signal, fallback), jnp.where(usable, variance, 1))

    return window.each_lead(lead)(
        fitted, beats, weight, beat_free.smoothed(spectra, grid), window.usable
    )


ALGORITHM = Algorithm(fit, apply, floats_per_sample=30, uses_mean_beat=True, has_likelihood=True)
