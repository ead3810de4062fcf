"""Rating how readable each sample is, with a small network on the results of `bank`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.beats.peaks import Beats
from ecgjax.conditioning import bands, rails
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, neighbours
from ecgjax.execution.arrays import for_each
from ecgjax.execution.compiling import stage
from ecgjax.execution.vectors import count, irfft
from ecgjax.learned import Networks, gains
from ecgjax.learned.unet import Weights, unet
from ecgjax.methods import bank
from ecgjax.methods.base import Window
from ecgjax.pipeline.filtering import Fit, fit_per_lead
from ecgjax.pipeline.observing import window_of
from ecgjax.pipeline.plan import Peaks, Plan, Shared, Signals

TRUSTED = 0.5  # the lowest quality that can be relied on
NO_ECG = 0.01  # a lead's quality is at most this if it holds no ECG, and above it otherwise
PATCH = 2  # frames that the network takes in as one step, and gives one value for
STEP_RATE = CORE_RATE // (FRAME * PATCH)  # Hz
# A lead holds an ECG if the network's log-odds exceed `HEART_ODDS` for `HEART_SECONDS` in all.
HEART_SECONDS, HEART_ODDS = 2, 2.0
QRS_EDGES = ((3, 6), (22, 35))  # Hz; the lower and the upper transition of the QRS's band
INPUTS = gains.INPUTS + PATCH * 7  # in a step: the inputs of `bank`, and 7 more for each frame

NETWORKS = ("quality",)  # the shipped weights that `rate` needs besides those of `bank`


class Odds(NamedTuple):
    """The network's outputs as log-odds, at `STEP_RATE`."""

    readable: Float[Array, "*leads steps"]
    heart: Float[Array, "*leads steps"]  # that there is an ECG at all, however noisy


def rate(signals: Signals, peaks: Peaks, *, plan: Plan, shared: Shared) -> Signals:
    model = fit_per_lead(signals, peaks, plan=plan, shared=shared)
    return _rate(model, signals, weights=shared.weights, grid=plan.grid)


@stage
def _rate(
    model: Fit, signals: Float[Array, "leads n"], *, weights: dict[str, Networks], grid: Grid
) -> Float[Array, "leads n"]:
    return rated(grid, weights, model, signals)[-1]


def rated(
    grid: Grid, weights: dict[str, Networks], model: Fit, signals: Float[Array, "leads n"]
) -> tuple[Window, bank.Leads, Float[Array, "leads n"]]:
    """Return the window, the result of `bank.filter_each_lead`, and the quality of each sample."""
    window = window_of(model.observed, signals)
    leads = bank.filter_each_lead(weights["bank"], model.fitted, window, grid)
    trust = _trust(weights["quality"]["judge"], model.fitted, leads, window, signals, grid)
    return window, leads, trust * (model.observed.scale[:, None] > 0)


def _trust(
    network: Weights,
    fitted: bank.Fitted,
    leads: bank.Leads,
    window: Window,
    signals: Float[Array, "leads n"],
    grid: Grid,
) -> Float[Array, "leads n"]:
    odds = for_each(lambda seen: log_odds(network, seen))(features(fitted, leads, window, grid))
    trust = bands.between_frames(jnp.repeat(jax.nn.sigmoid(odds.readable), PATCH, -1), grid.size)
    trust, has_heart = jnp.clip(trust[:, : grid.length], 0, 1), _has_heart(odds, window.valid, grid)
    trust = jnp.where(has_heart[:, None], NO_ECG + (1 - NO_ECG) * trust, NO_ECG * trust)
    stuck = for_each(lambda signal: rails.recorder_faults(signal, grid))(signals)
    return jnp.where(window.valid & ~stuck, trust, 0)


def _has_heart(odds: Odds, valid: Bool[Array, "leads n"], grid: Grid) -> Bool[Array, " leads"]:
    """Return whether each lead holds an ECG.

    The network must be confident for `HEART_SECONDS`, or for half of a very short signal.
    """
    recorded = jax.vmap(grid.at_frames)(valid)[:, ::PATCH]
    is_confident = recorded & ((odds.heart > HEART_ODDS) | (odds.readable > HEART_ODDS))
    return count(is_confident) >= jnp.minimum(HEART_SECONDS * STEP_RATE, count(recorded) / 2)


def features(
    fitted: bank.Fitted, leads: bank.Leads, window: Window, grid: Grid
) -> Float[Array, "leads steps inputs"]:
    parts, estimates = leads
    signal, variance = for_each(lambda x: (x.signal(grid), x.variance_by_sample(grid)))(estimates)
    measured = (window.samples - fitted.interference) / fitted.size[:, None]
    powers = jnp.stack([signal**2, (measured - signal) ** 2, variance], 1)
    powers = jnp.pad(powers * window.valid[:, None], ((0, 0), (0, 0), (0, grid.size - grid.length)))
    log_powers = gains.log_power(bands.frame_means(powers, grid))
    of_beats = for_each(partial(_beat_features, beats=window.beats, grid=grid))
    rows = jnp.concatenate([parts.features, log_powers, of_beats(parts.core, estimates.core)], 1)
    return rows.mT.reshape(len(rows), rows.shape[-1] // PATCH, -1)


def _beat_features(
    measured: Complex[Array, " core_bins"],
    kept: Complex[Array, " core_bins"],
    beats: Beats,
    grid: Grid,
) -> Float[Array, "4 frames"]:
    """Compute the features that indicate erased and invented beats.

    Two are the powers that `bank` kept and removed in the band of the QRS, relative to the typical
    kept power at a beat. The other two are the detector's probability p of a beat, and p (1 − p).
    """
    band = bands.responses(grid.core_hertz, QRS_EDGES)[1]
    powers = bands.frame_means(irfft(band * jnp.stack([kept, measured - kept])) ** 2, grid)
    peaks = neighbours(powers[0], 1).max(0)
    at_beats = peaks.take((beats.position / grid.stride / FRAME).astype(int), mode="clip")
    usual = jnp.exp(jnp.log(at_beats + gains.POWER_FLOOR) @ beats.used / nonzero(beats.used.sum()))
    assert beats.probability is not None
    probability = neighbours(beats.probability, 1).max(0)
    uncertainty = 4 * probability * (1 - probability)
    return jnp.vstack(
        [2 * jnp.tanh(jnp.sqrt(powers / usual + 1e-6)), 2 * probability, 2 * uncertainty]
    )


def log_odds(network: Weights, features: Float[Array, "steps inputs"]) -> Odds:
    return Odds(*(2 * unet(network, features)).T)
