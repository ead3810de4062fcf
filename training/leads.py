"""Training the network of the update across leads, the last step of the default method.

The default first denoises each lead separately, which splits it into an estimate and a removed
part. The update across leads then adds to each estimate a linear combination, in each frequency
band, of all the leads' estimates and removed parts. See `ecgjax.model.across_leads`.

A clip is 10 s of twelve leads with noise added. Its error is the estimate minus the clean ECG. Its
small feature is a detail, such as T-wave alternans, that was added to the ECG and should be kept.
Since the update is linear, the loss depends only on the moments (mean pairwise products) of these
signals, so a batch holds moments and no samples.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.conditioning.bands import CORE_EDGE, responses
from ecgjax.conditioning.grid import FRAME, Grid
from ecgjax.execution.compiling import stage
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.methods import bank
from ecgjax.model import across_leads
from ecgjax.pipeline import filtering
from ecgjax.pipeline.observing import window_of
from training import networks, twelve_leads
from training.bank import fitted
from training.loop import Earlier, Networks, TrainingRun, gradient_of
from training.waves import Rng

# The sampling rates, in Hz, between which batches alternate, and the clips in a batch.
RATES, CLIPS = (500, 200), 16
FEATURE_PENALTY = 4  # dB added to the loss for erasing a whole small feature
# The loss weights for each dB by which the update lowers, and raises, a lead's error between beats
# in the highest band, above about 20 Hz.
HIGH_BAND_WEIGHTS = 0.04, 0.5
# Powers, relative to the ECG's, that are added to the whole error and to the error in the highest
# band, so that negligible errors do not dominate the loss in dB.
ERROR_FLOOR, HIGH_BAND_FLOOR = 10**-4.2, 10**-5.3
WIDTH = 24  # the units in each hidden layer of the network


class Batch(NamedTuple):
    # The rows are four blocks with one row for each lead: the estimates, the removed parts, the
    # errors and the small feature.
    moments: Float[Array, "clips bands rows rows"]
    # The moments of the first three blocks, in the highest band and between beats only.
    between_beats: Float[Array, "clips fewer fewer"]
    variance: Float[Array, "clips leads"]  # each lead's error variance, as the default predicts it
    size: Float[Array, "clips leads"]  # converts each lead's normalised signals to the clip's unit


@stage
def _moments(
    model: filtering.Fit, noisy: Array, clip: twelve_leads.Clip, *, weights: Networks, grid: Grid
) -> Batch:
    """Denoise each lead of a clip separately, and return the moments that the loss needs."""
    window = window_of(model.observed, noisy)
    given = bank.gains.NEUTRAL, weights, model.fitted, window, grid
    leads, removed, present = bank.estimate_each_lead(*given)
    together, size = across_leads.common_frames(present), model.observed.scale * model.fitted.size
    mask, below = jnp.repeat(together, FRAME, -1), responses(grid.core_hertz, CORE_EDGE)[0]
    size = jnp.where(together.any(-1), size, 1)
    spectra = rfft(jnp.stack([clip.clean, clip.feature]) / size[:, None], grid.size)
    clean, feature = jax.vmap(jax.vmap(grid.to_core))(spectra) * below
    rows = mask * irfft(jnp.stack([leads.core, removed, leads.core - clean, feature]))
    offset = rows[2].sum(-1, keepdims=True) / (mask.sum(-1, keepdims=True) + 1)
    spectra = rfft(rows.at[2].add(-offset * mask).reshape(-1, grid.core))
    variance = jnp.sum(leads.variance, -1, where=together) / jnp.maximum(together.sum(-1), 1)

    samples, highest = mask.sum(-1).max(), responses(grid.core_hertz, across_leads.EDGES)[-1]
    high = irfft(spectra[: 3 * len(size)] * highest)
    high *= jnp.repeat(grid.at_frames(clip.between_beats), FRAME)
    moments = across_leads.moments(spectra, samples, grid)
    return Batch(moments, high @ high.T / (samples + 1), variance, size)


def draw(earlier: Earlier, rng: Rng, index: int, held_out: bool = False) -> Batch:
    """Return the random batch with this index, denoised with the trained weights in `earlier`."""
    fs = RATES[index % len(RATES)]
    clips = [twelve_leads.clip(rng, fs, held_out) for _ in range(CLIPS)]
    stacked = jax.tree.map(lambda *x: np.array(x), *clips)
    grid, model, rows = fitted(stacked.noisy, fs, earlier)
    return _moments(model, rows, stacked, weights=earlier["bank"], grid=grid)


def _losses(network: Networks, clip: Batch) -> Float[Array, " 3"]:
    """Return one clip's three losses, in dB.

    - The error after the update, relative to the error before it.
    - That ratio for each lead, between beats and in the highest band, weighted and averaged.
    - The penalty for the share of the small feature that the update removes.
    """
    count, G = len(clip.size), clip.moments
    parts, features = slice(None, 3 * count), slice(3 * count, None)
    change = across_leads.corrections(network, G[:, : 2 * count, : 2 * count], clip.variance)
    unchanged = jnp.broadcast_to(np.eye(count), (len(G), count, count))
    after, before = (
        jnp.concatenate([x, unchanged], -1) * clip.size[:, None] for x in (change, 0 * change)
    )
    error = jnp.divide(
        *(jnp.sum(W @ G[:, parts, parts] * W) + count * ERROR_FLOOR for W in (after, before))
    )

    # Each lead is compared separately, since a sum over leads would hide one that gets noisier.
    powers = (jnp.sum(W[-1] @ clip.between_beats * W[-1], -1) for W in (after, before))
    rise = 10 * jnp.log10(jnp.divide(*(jnp.maximum(x, 0) + HIGH_BAND_FLOOR for x in powers)))
    high_band = jnp.mean(rise * jnp.where(rise < 0, *HIGH_BAND_WEIGHTS))

    energy = jnp.einsum("bii,i->", G[:, features, features], clip.size**2)
    lost = -jnp.sum((after - before) * G[:, features, parts] * clip.size[:, None]) / (energy + 1e-3)
    return jnp.stack([10 * jnp.log10(error), high_band, FEATURE_PENALTY * jnp.clip(lost, 0, 1)])


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    return jax.vmap(partial(_losses, weights["leads"]))(batch).mean(0)


def validate(earlier: Earlier, weights: Networks) -> str:
    """Return a line with the three mean losses on held-out records."""
    batches = (draw(earlier, np.random.default_rng(n), n, True) for n in range(12))
    return f"loss {np.round(np.mean([gradient(weights, x)[0] for x in batches], 0), 3)}"


def start(rng: Rng) -> Networks:
    layers = networks.new_layer(rng, "stem", across_leads.FEATURES, WIDTH)
    layers |= networks.new_layer(rng, "own", WIDTH, WIDTH, 0.7)
    layers |= networks.new_layer(rng, "all", WIDTH, WIDTH, 0.4)
    return {"leads": layers | networks.new_layer(rng, "head", WIDTH, 3, 0.1)}


def training_run(earlier: Earlier) -> TrainingRun:
    drawn, report = partial(draw, earlier), partial(validate, earlier)
    return TrainingRun(start, drawn, gradient, report, steps=4_000, learning_rate=1.2e-2, uses=6)
