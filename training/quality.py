"""The network of `quality`.

Clips with added noise teach it, for each instant, whether the SNR is high enough, whether the
denoiser has erased or invented a beat, and whether there is an ECG at all. The records of the 2017
Challenge teach it what people called too noisy to read.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.methods.bank import lead_by_lead
from ecgjax.pipeline import quality
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import window_of
from training import (
    bank,
    clips,
    mixed_beats,
    networks,
    noises,
    non_ecg,
    rhythms,
    wrong_beats,
)
from training.ecg import Ecg
from training.loop import Earlier, Networks, TrainingRun, gradient_of
from training.records import Record, records
from training.sources import Pool, only_from, sources
from training.waves import Rng, Wave, filtered, log_uniform, pick, stretch

HALF_READABLE = 1.0  # dB; the SNR from 1 to 40 Hz that counts as 0.5
STEEPNESS = 3.0  # dB; the width of the logistic step around it
LABELLED_WEIGHT, HEART_WEIGHT = 0.7, 0.3  # in the loss, beside the step in the SNR
# An instant with a wrong beat counts so many times in the loss. So the quality falls below 0.5
# wherever the probability of one is more than about the inverse of this.
WRONG_BEAT_WEIGHT = 40
MOTION_WEIGHTS = {
    "em": 12,
    "motion": 2,
    "impulses": 2,
    "transients": 2,
    "residual": 2,
    "periodic": 1,
}


class Example(NamedTuple):
    samples: Wave
    readable: Wave  # from 0 to 1
    heart: Wave  # 1 where one shows, however noisy
    clip: clips.Clip | None = None  # if its clean ECG is known throughout


class Batch(NamedTuple):
    features: Float[Array, "clips steps inputs"]
    present: Float[Array, "clips steps"]
    readable: Float[Array, "clips steps"]
    heart: Float[Array, "clips steps"]
    wrong: Bool[Array, "clips steps"]  # around a beat that is missed, erased or invented
    labelled: Bool[Array, " clips"]  # where `readable` is a whole record's label


@cache
def _challenge(held_out: bool) -> list[list[Record]]:
    """The unreadable records, and the others."""
    found = [record for record in records(held_out) if record.database == "cinc2017"]
    return [[r for r in found if (r.label == "unreadable") == bad] for bad in (True, False)]


def _labelled(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    readable = int(rng.random() < 0.6)
    group = _challenge(held_out)[readable]
    record = group[rng.integers(len(group))]
    lead, step = np.nan_to_num(record.leads[0]), record.fs / fs * rng.uniform(0.85, 1.15)
    start = rng.integers(max(lead.size - int(seconds * fs * step), 0) + 1)
    signal, step = stretch(lead, start, seconds * fs, step)
    signal[int((lead.size - start) / step) :] = np.nan
    return Example(
        signal * rng.choice([-1, 1]), np.full(signal.size, readable), np.ones(signal.size)
    )


def _machine(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """A train of spikes that is as regular as a heartbeat, and taller than the QRS."""
    length = seconds * fs
    noisy, ecg, *_ = clips.clip(rng, sources(held_out), seconds, fs, False, rng.uniform(10, 40))
    train = noises.spikes(rng, length, fs)
    train *= ecg.height / (np.ptp(filtered(train, fs, 1, 40)) + 1e-9)
    return Example(noisy + log_uniform(rng, 0.9, 12) * train, np.zeros(length), np.zeros(length))


def _non_ecg(rng: Rng, _: bool, seconds: int, fs: int) -> Example:
    samples = non_ecg.channel(rng, seconds * fs, fs)
    if rng.random() < 0.2:  # a short recording, which is padded
        samples[int(samples.size * rng.uniform(0.3, 1)) :] = np.nan
    return Example(samples, np.zeros(samples.size), np.zeros(samples.size))


def _any_ecg(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    return _rated(rng, clips.clip(rng, sources(held_out), seconds, fs), fs)


def _tachycardia(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    snr = rng.uniform(12, 60) if rng.random() < 0.4 else None
    made = clips.clip(rng, sources(held_out), seconds, fs, snr=snr, change=rhythms.tachycardia)
    return _rated(rng, made, fs)


def _in_motion(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Noise that resembles beats, at the levels at which the denoiser begins to mistake it."""
    pool = only_from("mitdb", held_out) if rng.random() < 0.5 else sources(held_out)
    family = partial(noises.any_noise, weights=MOTION_WEIGHTS, varied=rng.random() < 0.5)
    change = mixed_beats.mix if rng.random() < 0.2 else None
    made = clips.clip(
        rng, pool, seconds, fs, False, rng.uniform(-6, 6), family, change, own_noise=-12
    )
    return _rated(rng, made, fs, louder_share=0)


def _mixed(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    snr = rng.uniform(10, 50)
    return _rated(
        rng, clips.clip(rng, sources(held_out), seconds, fs, snr=snr, change=mixed_beats.mix), fs
    )


def _paced(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Spikes that tower as a machine's do, but each has its beat."""
    change = partial(rhythms.pace, heights=(1, 12))
    made = clips.clip(rng, sources(held_out), seconds, fs, snr=rng.uniform(5, 40), change=change)
    return _rated(rng, made, fs)


def _smooth_pool(held_out: bool, seconds: int) -> Pool:
    """LUDB's recorder has smoothed its ECGs so much that they would pass for a machine."""
    if seconds > 10:  # the length of its records
        return sources(held_out)
    return only_from("ludb", held_out)


def _smooth(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    pool = _smooth_pool(held_out, seconds)
    return _rated(rng, clips.clip(rng, pool, seconds, fs, snr=rng.uniform(20, 90)), fs)


def _junctional(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """A regular heart with no P wave is the one that is most like a train of spikes."""
    pool = _smooth_pool(held_out, seconds) if rng.random() < 0.6 else sources(held_out)
    snr = rng.uniform(20, 90) if rng.random() < 0.75 else None
    return _rated(rng, clips.clip(rng, pool, seconds, fs, snr=snr, change=_without_p), fs)


def _without_p(rng: Rng, made: Ecg) -> None:
    beats, clean = made.beats.astype(int), made.clean
    if made.wave or beats.size < 4:
        return
    early, late = rng.uniform(0.22, 0.32) * made.fs, rng.uniform(0.04, 0.07) * made.fs
    early = min(early, 0.45 * np.diff(beats).min())
    for low, high in np.maximum(beats[:, None] - [int(early), int(late)], 0):
        clean[low:high] = np.linspace(clean[low], clean[high], max(high - low, 0))
    if rng.random() < 0.4:  # as even as a pacemaker or a simulator makes it
        start, last = max(beats[1] - int(late), 0), rng.integers(2, beats.size)
        loop = clean[start : beats[last] - int(late)]
        made.clean = np.resize(loop - np.linspace(loop[0], loop[-1], loop.size), clean.size)
        repeated = (np.c_[: clean.size : loop.size] + made.beats[1:last] - start).ravel()
        made.beats = repeated[repeated < clean.size - 1]
        made.ectopic = made.beats < 0


def _rated(rng: Rng, made: clips.Clip, fs: int, louder_share: float = 0.3) -> Example:
    louder = 10 ** rng.uniform(0, 0.8) if rng.random() < louder_share else 1
    noisy, heart = made.noisy + (louder - 1) * made.noise, np.ones(made.noisy.size)
    power = filtered(louder * made.noise, fs, 1, 40) ** 2
    power = ndimage.uniform_filter1d(ndimage.uniform_filter1d(power, fs), fs // 2)
    signal_power = filtered(made.ecg.clean, fs, 1, 40).var() + 1e-9
    snr = -10 * np.log10(np.maximum(power, 1e-6) / signal_power)
    if rng.random() < 0.18:  # the lead is off, for some seconds or throughout
        first = rng.uniform(-2, 0.8) * noisy.size / fs
        off = slice(max(int(first * fs), 0), int(max(first + rng.uniform(3, 20), 0) * fs) or None)
        noise = noises.any_noise(rng, noisy.size, fs, noises.BROADER_WEIGHTS) * 10 ** rng.uniform(
            -1.5, 0.5
        )
        noisy[off], heart[off] = noise[off], 0
    readable = heart / (1 + np.exp((HALF_READABLE - snr) / STEEPNESS))
    return Example(noisy, readable, heart, made if heart.all() else None)


KIND_WEIGHTS = {_any_ecg: 42, _in_motion: 26, _mixed: 5, _tachycardia: 17, _paced: 5, _smooth: 7}
KIND_WEIGHTS |= {_junctional: 10, _machine: 6, _non_ecg: 18}


@stage
def _features(
    model: Fit, noisy: Array, *, denoiser: Networks, grid: Grid
) -> tuple[Array, Array, Array]:
    """The network's inputs, which of its steps were recorded, and the denoised signal."""
    window = window_of(model.observed, noisy)
    present = grid.at_frames(window.valid[0])[:: quality.PATCH]
    leads = lead_by_lead(denoiser, model.fitted, window, grid)
    estimate = jax.tree.map(lambda x: x[0], leads[1])
    denoised = model.observed.scale[0] * model.fitted.size[0] * estimate.signal(grid)
    return quality.features(model.fitted, leads, window, grid)[0], present, denoised


def draw(earlier: Earlier, rng: Rng, index: int, held_out: bool = False) -> Batch:
    fs, seconds, count = bank.SHAPES[index % len(bank.SHAPES)]
    labelled = np.arange(count) < (count // 2 if seconds > 10 else count // 8)
    kinds = [_labelled if flag else pick(rng, KIND_WEIGHTS) for flag in labelled]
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
