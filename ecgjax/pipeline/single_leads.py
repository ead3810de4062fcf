"""One lead, processed up to the inputs of the default's network, for training that network."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.learned import gains
from ecgjax.learned.unet import Weights
from ecgjax.methods import bank
from ecgjax.pipeline import filtering
from ecgjax.pipeline.observing import window_of
from ecgjax.pipeline.plan import Peaks, Plan, Shared, Signals

ERROR_FLOOR = 10**-4.6  # relative to the clean ECG's power; smaller errors hardly lower the loss
BAND = 0.95  # the share of the errors that should be within 1.96 predicted standard deviations


class Errors(NamedTuple):
    centred: Float[Array, " n"]  # the output's error minus its mean; zero in a gap
    band: Float[Array, ""]  # the pinball loss of the predicted variance, for the quantile `BAND`


class SplitLead(NamedTuple):
    parts: gains.Parts
    size: Float[Array, ""]  # the factor that converts `parts` to the signal's unit
    valid: Bool[Array, " n"]

    def errors(self, network: Weights, clean: Float[Array, " n"], grid: Grid) -> Errors:
        """Denoise the lead with this network, and compare the result with the clean signal."""
        estimate = gains.update(gains.NEUTRAL, network, self.parts, grid)
        raw = jnp.where(self.valid, self.size * estimate.signal(grid) - clean, 0)
        variance, count = (
            self.size**2 * estimate.variance_by_sample(grid),
            nonzero(self.valid.sum()),
        )
        over = jnp.log(lax.stop_gradient(raw**2 + 1e-8) / (1.96**2 * variance + 1e-12))
        pinball = jnp.sum(jnp.maximum(BAND * over, (BAND - 1) * over), where=self.valid) / count
        return Errors(jnp.where(self.valid, raw - raw.sum() / count, 0), 4 * pinball)


def decibels(power: Array) -> Array:
    return 10 * jnp.log10(power + ERROR_FLOOR)


def prepare(signals: Signals, peaks: Peaks, *, plan: Plan, shared: Shared) -> SplitLead:
    model = filtering.fit(signals, peaks, plan=plan, shared=shared)
    return split_all(model, signals, pairs=shared.weights["bank"]["pairs"], grid=plan.grid)


def split(
    model: filtering.Fit, signals: Float[Array, "1 n"], *, pairs: Weights, grid: Grid
) -> SplitLead:
    observed, fitted = model
    window = window_of(observed, signals)
    lead = jax.tree.map(lambda x: x[0], (fitted, window.samples, window.valid, window.usable))
    parts = bank.splitter(pairs, window.beats, grid)(*lead)
    return SplitLead(parts, observed.scale[0] * fitted.size[0], window.valid[0])


split_all = stage(split)
