"""The network of `quality`.

Clips with added noise teach it, instant by instant, a step in the SNR and whether there is a heart
at all. The records of the 2017 Challenge teach it what people called too noisy to read.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from ecgjax import learned
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.methods.bank import lead_by_lead
from ecgjax.pipeline import quality
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import window_of
from training import bank, clips, heartless, hearts, networks, noises
from training.descent import Course, Networks, gradient_of
from training.records import Record, records
from training.sources import only_from, sources
from training.waves import Rng, Wave, filtered, log_uniform, pick, stretch

HALF_READABLE = 1.0  # dB; the SNR from 1 to 40 Hz that counts as 0.5
STEEPNESS = 3.0  # dB; the width of the logistic step around it
LABELLED_WEIGHT, HEART_WEIGHT = 0.5, 0.3  # in the loss, beside the step in the SNR


class Example(NamedTuple):
    samples: Wave
    readable: Wave  # from 0 to 1
    heart: Wave  # 1 where one shows, however noisy


class Batch(NamedTuple):
    features: Float[Array, "clips steps inputs"]
    present: Float[Array, "clips steps"]
    readable: Float[Array, "clips steps"]
    heart: Float[Array, "clips steps"]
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
    """Spikes that are as even as a heart, and tower over its beats."""
    length = seconds * fs
    noisy, heart, *_ = clips.clip(rng, sources(held_out), seconds, fs, False, rng.uniform(10, 40))
    train = noises.spikes(rng, length, fs)
    train *= heart.height / (np.ptp(filtered(train, fs, 1, 40)) + 1e-9)
    return Example(noisy + log_uniform(rng, 0.9, 12) * train, np.zeros(length), np.zeros(length))


def _heartless(rng: Rng, _: bool, seconds: int, fs: int) -> Example:
    samples = heartless.channel(rng, seconds * fs, fs)
    if rng.random() < 0.2:  # a short recording, which is padded
        samples[int(samples.size * rng.uniform(0.3, 1)) :] = np.nan
    return Example(samples, np.zeros(samples.size), np.zeros(samples.size))


def _any_heart(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    return _rated(rng, clips.clip(rng, sources(held_out), seconds, fs), fs)


def _racing(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    snr = rng.uniform(12, 60) if rng.random() < 0.4 else None
    made = clips.clip(rng, sources(held_out), seconds, fs, snr=snr, change=hearts.racing)
    return _rated(rng, made, fs)


def _paced(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Spikes that tower as a machine's do, but each has its beat."""
    change = partial(hearts.pace, heights=(1, 12))
    made = clips.clip(rng, sources(held_out), seconds, fs, snr=rng.uniform(5, 40), change=change)
    return _rated(rng, made, fs)


def _smooth_pool(held_out: bool, seconds: int) -> hearts.Pool:
    """LUDB's recorder has smoothed its hearts so much that they would pass for a machine."""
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


def _without_p(rng: Rng, made: hearts.Heart) -> None:
    beats, clean = made.beats.astype(int), made.clean
    if made.wave or beats.size < 4:
        return
    early, late = rng.uniform(0.22, 0.32) * made.fs, rng.uniform(0.04, 0.07) * made.fs
    early = min(early, 0.45 * np.diff(beats).min())
    for low, high in np.maximum(beats[:, None] - [int(early), int(late)], 0):
        clean[low:high] = np.linspace(clean[low], clean[high], max(high - low, 0))
    if rng.random() < 0.4:  # as even as a pacemaker or a simulator makes it
        loop = clean[beats[1] - int(late) : rng.choice(beats[2:]) - int(late)]
        made.clean = np.resize(loop - np.linspace(loop[0], loop[-1], loop.size), clean.size)


def _rated(rng: Rng, made: clips.Clip, fs: int) -> Example:
    louder = 10 ** rng.uniform(0, 0.8) if rng.random() < 0.3 else 1
    noisy, heart = made.noisy + (louder - 1) * made.noise, np.ones(made.noisy.size)
    power = filtered(louder * made.noise, fs, 1, 40) ** 2
    power = ndimage.uniform_filter1d(ndimage.uniform_filter1d(power, fs), fs // 2)
    signal_power = filtered(made.heart.clean, fs, 1, 40).var() + 1e-9
    snr = -10 * np.log10(np.maximum(power, 1e-6) / signal_power)
    if rng.random() < 0.18:  # the lead is off, for some seconds or throughout
        first = rng.uniform(-2, 0.8) * noisy.size / fs
        off = slice(max(int(first * fs), 0), int(max(first + rng.uniform(3, 20), 0) * fs) or None)
        noise = noises.any_noise(rng, noisy.size, fs, noises.WIDER) * 10 ** rng.uniform(-1.5, 0.5)
        noisy[off], heart[off] = noise[off], 0
    return Example(noisy, heart / (1 + np.exp((HALF_READABLE - snr) / STEEPNESS)), heart)


KINDS = {"any heart": _any_heart, "racing": _racing, "paced": _paced, "smooth": _smooth}
KINDS |= {"junctional": _junctional, "machine": _machine, "heartless": _heartless}
ODDS = {"any heart": 48, "racing": 11, "paced": 5, "smooth": 7, "junctional": 8}
ODDS |= {"machine": 6, "heartless": 18}


@stage
def _features(model: Fit, noisy: Array, *, denoiser: Networks, grid: Grid) -> tuple[Array, Array]:
    window = window_of(model.observed, noisy)
    present = grid.at_frames(window.valid[0])[:: quality.PATCH]
    leads = lead_by_lead(denoiser, model.fitted, window, grid)
    return quality.features(model.fitted, leads, window, grid)[0], present


def draw(rng: Rng, index: int, held_out: bool = False) -> Batch:
    fs, seconds, count = bank.SHAPES[index % len(bank.SHAPES)]
    labelled = np.arange(count) < (count // 2 if seconds > 10 else count // 8)
    kinds = [_labelled if flag else KINDS[pick(rng, ODDS)] for flag in labelled]
    examples = [kind(rng, held_out, seconds, fs) for kind in kinds]
    noisy, readable, heart = (np.array(x, np.float32) for x in zip(*examples, strict=True))
    grid, model, rows = bank.fitted(noisy, fs)
    # A lead that is off is given the beats of the leads beside it, in half of the cases.
    borrows = ~heart.any(-1) & (rng.random(count) < 0.5)
    source = np.where(borrows, count - 1, np.arange(count))
    beats, status = jax.tree.map(
        lambda x: np.asarray(x)[source], (model.observed.beats, model.observed.status)
    )
    model = model._replace(observed=model.observed._replace(beats=beats, status=status))
    features, present = _features(model, rows, denoiser=learned.shipped("bank"), grid=grid)
    steps = (np.arange(present.shape[1]) + 0.5) * fs / quality.STEP_RATE
    targets = (x.take(steps.astype(int), -1, mode="clip") for x in (readable, heart))
    return Batch(features, present, *targets, labelled)


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    odds, heart = jax.vmap(partial(quality.log_odds, weights["judge"]))(batch.features)

    def mean(x: Array) -> Array:
        return (x * batch.present).sum(-1) / (batch.present.sum(-1) + 1)

    cross_entropy = optax.sigmoid_binary_cross_entropy
    by_instant = mean(cross_entropy(odds, batch.readable)) @ ~batch.labelled
    of_heart = mean(cross_entropy(heart, batch.heart)) @ ~batch.labelled
    whole = 10 * (mean(jax.nn.sigmoid(odds)) - 0.55)
    by_record = cross_entropy(whole, batch.readable[:, 0]) @ batch.labelled
    return jnp.stack([by_instant, LABELLED_WEIGHT * by_record, HEART_WEIGHT * of_heart]) / len(odds)


def validate(weights: Networks) -> str:
    losses = [gradient(weights, draw(np.random.default_rng(n), n, True))[0] for n in range(20)]
    return f"loss {np.round(np.mean(losses, 0), 3)}"


def start(rng: Rng) -> Networks:
    inputs = quality.PATCH * (bank.FEATURES + 3)
    return {
        "judge": networks.new_unet(rng, inputs, 2, 1, [(24, 3, 1, 0), (32, 3, 1, 1), (32, 3, 1, 1)])
    }


COURSE = Course(start, draw, gradient, validate, steps=24_000, rate=4e-3, uses=4)
