"""Training the network of `quality`.

Clips with added noise teach it, for each instant, whether the SNR is high enough, whether the
denoiser has erased or invented a beat, and whether there is an ECG at all. The records of the 2017
Challenge teach it what people called too noisy to read.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.methods.bank import filter_each_lead
from ecgjax.pipeline import quality
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import window_of
from training import (
    bank,
    networks,
    wrong_beats,
)
from training.loop import Earlier, Networks, TrainingRun, gradient_of
from training.quality_clips import KIND_WEIGHTS, from_challenge
from training.waves import Rng, pick

LABELLED_WEIGHT, HEART_WEIGHT = 0.7, 0.3  # loss weights, relative to that of the SNR target
# An instant with a wrong beat counts this many times in the loss. So the quality falls below 0.5
# wherever the probability of one is more than about the inverse of this.
WRONG_BEAT_WEIGHT = 40


class Batch(NamedTuple):
    features: Float[Array, "clips steps inputs"]
    present: Float[Array, "clips steps"]
    readable: Float[Array, "clips steps"]
    heart: Float[Array, "clips steps"]
    wrong: Bool[Array, "clips steps"]  # around a beat that is missed, erased or invented
    labelled: Bool[Array, " clips"]  # where `readable` is a whole record's label


@stage
def _features(
    model: Fit, noisy: Array, *, denoiser: Networks, grid: Grid
) -> tuple[Array, Array, Array]:
    """The network's inputs, which of its steps were recorded, and the denoised signal."""
    window = window_of(model.observed, noisy)
    present = grid.at_frames(window.valid[0])[:: quality.PATCH]
    leads = filter_each_lead(denoiser, model.fitted, window, grid)
    estimate = jax.tree.map(lambda x: x[0], leads[1])
    denoised = model.observed.scale[0] * model.fitted.size[0] * estimate.signal(grid)
    return quality.features(model.fitted, leads, window, grid)[0], present, denoised


def draw(earlier: Earlier, rng: Rng, index: int, held_out: bool = False) -> Batch:
    fs, seconds, count = bank.SHAPES[index % len(bank.SHAPES)]
    labelled = np.arange(count) < (count // 2 if seconds > 10 else count // 8)
    kinds = [from_challenge if flag else pick(rng, KIND_WEIGHTS) for flag in labelled]
    *signals, made = zip(*(kind(rng, held_out, seconds, fs) for kind in kinds), strict=True)
    noisy, readable, heart = (np.array(x, np.float32) for x in signals)
    grid, model, rows = bank.fitted(noisy, fs, earlier)
    # A lead that is off is given the beats of the leads beside it, in half of the cases.
    borrows = ~heart.any(-1) & (rng.random(count) < 0.5)
    source = np.where(borrows, count - 1, np.arange(count))
    beats, status = jax.tree.map(
        lambda x: np.asarray(x)[source], (model.observed.beats, model.observed.status)
    )
    model = model._replace(observed=model.observed._replace(beats=beats, status=status))
    features, present, denoised = _features(model, rows, denoiser=earlier["bank"], grid=grid)
    steps = (np.arange(present.shape[1]) + 0.5) * fs / quality.STEP_RATE
    targets = (x.take(steps.astype(int), -1, mode="clip") for x in (readable, heart))
    wrong = np.zeros(present.shape, bool)
    for row, clip, output, peaks in zip(wrong, made, np.asarray(denoised), beats.peak, strict=True):
        if clip is not None:
            row[:] = wrong_beats.around(steps, clip, output, peaks[peaks >= 0])
    return Batch(features, present, *targets, wrong, labelled)


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    odds, heart = jax.vmap(partial(quality.log_odds, weights["judge"]))(batch.features)

    def mean(x: Array) -> Array:
        return (x * batch.present).sum(-1) / (batch.present.sum(-1) + 1)

    cross_entropy = optax.sigmoid_binary_cross_entropy
    by_instant = mean(cross_entropy(odds, batch.readable)) @ ~batch.labelled
    of_beats = WRONG_BEAT_WEIGHT * mean(batch.wrong * jax.nn.softplus(odds)).sum()
    of_heart = mean(cross_entropy(heart, batch.heart)) @ ~batch.labelled
    whole = 10 * (mean(jax.nn.sigmoid(odds)) - 0.55)
    by_record = cross_entropy(whole, batch.readable[:, 0]) @ batch.labelled
    losses = by_instant, of_beats, LABELLED_WEIGHT * by_record, HEART_WEIGHT * of_heart
    return jnp.stack(losses) / len(odds)


def validate(earlier: Earlier, weights: Networks) -> str:
    batches = (draw(earlier, np.random.default_rng(n), n, True) for n in range(20))
    losses = [gradient(weights, batch)[0] for batch in batches]
    return f"loss {np.round(np.mean(losses, 0), 3)}"


def start(rng: Rng) -> Networks:
    levels = [(24, 3, 1, 0), (32, 3, 1, 1), (32, 3, 1, 1)]
    return {"judge": networks.new_unet(rng, quality.INPUTS, 2, 1, levels)}


def training_run(earlier: Earlier) -> TrainingRun:
    drawn, report = partial(draw, earlier), partial(validate, earlier)
    return TrainingRun(start, drawn, gradient, report, steps=24_000, learning_rate=4e-3, uses=4)
