"""Training the network of `quality`.

The network sees a clip (a few seconds of one lead) before and after denoising. At each of its time
steps it predicts `readable`, that the output can be trusted, and `has_ecg`, that there is an ECG at
all.

Clips with added noise teach it both. In those, `readable` follows the SNR, and should be low around
a wrong beat: one that was missed, erased or invented. "Labelled" clips come from the 2017 PhysioNet
Challenge, where people labelled whole records as too noisy to read or not.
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
from training import bank, networks, wrong_beats
from training.loop import Earlier, Networks, TrainingRun, gradient_of
from training.quality_clips import KIND_WEIGHTS, from_challenge
from training.waves import Rng, pick

# The loss weights of the Challenge's labels and of `has_ecg`, relative to that of `readable`.
LABELLED_WEIGHT, HAS_ECG_WEIGHT = 0.7, 0.3
# The loss weight of a time step near a wrong beat. The predicted quality therefore falls below 0.5
# wherever the probability of a wrong beat exceeds about 1 / WRONG_BEAT_WEIGHT.
WRONG_BEAT_WEIGHT = 40


class Batch(NamedTuple):
    features: Float[Array, "clips steps inputs"]
    present: Float[Array, "clips steps"]  # whether the step has samples, as opposed to a gap
    readable: Float[Array, "clips steps"]  # the target, from 0 to 1
    has_ecg: Float[Array, "clips steps"]  # the target: 1 where there is an ECG, however noisy
    wrong: Bool[Array, "clips steps"]  # around a beat that is missed, erased or invented
    # True for Challenge clips, whose `readable` is the record's label.
    labelled: Bool[Array, " clips"]


@stage
def _features(
    model: Fit, noisy: Array, *, denoiser: Networks, grid: Grid
) -> tuple[Array, Array, Array]:
    """Return a clip's network inputs, which time steps have samples, and the denoised signal."""
    window = window_of(model.observed, noisy)
    present = grid.at_frames(window.valid[0])[:: quality.PATCH]
    leads = filter_each_lead(denoiser, model.fitted, window, grid)
    estimate = jax.tree.map(lambda x: x[0], leads[1])
    denoised = model.observed.scale[0] * model.fitted.size[0] * estimate.signal(grid)
    return quality.features(model.fitted, leads, window, grid)[0], present, denoised


def draw(earlier: Earlier, rng: Rng, index: int, held_out: bool = False) -> Batch:
    """Return the random batch with this index, denoised with the trained weights in `earlier`."""
    fs, seconds, count = bank.SHAPES[index % len(bank.SHAPES)]
    labelled = np.arange(count) < (count // 2 if seconds > 10 else count // 8)
    kinds = [from_challenge if flag else pick(rng, KIND_WEIGHTS) for flag in labelled]
    *signals, made = zip(*(kind(rng, held_out, seconds, fs) for kind in kinds), strict=True)
    noisy, readable, has_ecg = (np.array(x, np.float32) for x in signals)
    grid, model, rows = bank.fitted(noisy, fs, earlier)
    # Give half of the clips without an ECG the beats of the batch's last clip that has one. This
    # mimics a detached lead in a record whose beats are found in the other leads.
    borrows = ~has_ecg.any(-1) & (rng.random(count) < 0.5)
    source = np.where(borrows, np.flatnonzero(has_ecg.all(-1))[-1], np.arange(count))
    beats, status = jax.tree.map(
        lambda x: np.asarray(x)[source], (model.observed.beats, model.observed.status)
    )
    model = model._replace(observed=model.observed._replace(beats=beats, status=status))
    features, present, denoised = _features(model, rows, denoiser=earlier["bank"], grid=grid)
    steps = (np.arange(present.shape[1]) + 0.5) * fs / quality.STEP_RATE
    targets = (x.take(steps.astype(int), -1, mode="clip") for x in (readable, has_ecg))
    wrong = np.zeros(present.shape, bool)
    for row, clip, output, peaks in zip(wrong, made, np.asarray(denoised), beats.peak, strict=True):
        if clip is not None:
            row[:] = wrong_beats.around(steps, clip, output, peaks[peaks >= 0])
    return Batch(features, present, *targets, wrong, labelled)


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    """Return the batch's four losses. The decorator adds the gradient of their sum.

    They are for `readable` at each step, for wrong beats, for the Challenge's labels, which are
    compared with a clip's mean quality, and for `has_ecg`.
    """
    odds, has_ecg = jax.vmap(partial(quality.log_odds, weights["judge"]))(batch.features)

    def mean(x: Array) -> Array:
        return (x * batch.present).sum(-1) / (batch.present.sum(-1) + 1)

    cross_entropy = optax.sigmoid_binary_cross_entropy
    by_instant = mean(cross_entropy(odds, batch.readable)) @ ~batch.labelled
    of_beats = WRONG_BEAT_WEIGHT * mean(batch.wrong * jax.nn.softplus(odds)).sum()
    of_ecg = mean(cross_entropy(has_ecg, batch.has_ecg)) @ ~batch.labelled
    whole = 10 * (mean(jax.nn.sigmoid(odds)) - 0.55)
    by_record = cross_entropy(whole, batch.readable[:, 0]) @ batch.labelled
    losses = by_instant, of_beats, LABELLED_WEIGHT * by_record, HAS_ECG_WEIGHT * of_ecg
    return jnp.stack(losses) / len(odds)


def validate(earlier: Earlier, weights: Networks) -> str:
    """Return a line with the four mean losses on held-out records."""
    batches = (draw(earlier, np.random.default_rng(n), n, True) for n in range(20))
    losses = [gradient(weights, batch)[0] for batch in batches]
    return f"loss {np.round(np.mean(losses, 0), 3)}"


def start(rng: Rng) -> Networks:
    levels = [(24, 3, 1, 0), (32, 3, 1, 1), (32, 3, 1, 1)]
    return {"judge": networks.new_unet(rng, quality.INPUTS, 2, 1, levels)}


def training_run(earlier: Earlier) -> TrainingRun:
    drawn, report = partial(draw, earlier), partial(validate, earlier)
    return TrainingRun(start, drawn, gradient, report, steps=24_000, learning_rate=4e-3, uses=4)
