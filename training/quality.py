"""The network of `quality`.

Clips with added noise teach it, instant by instant, a step in the SNR. The records of the 2017
Challenge teach it what people called too noisy to read.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy import ndimage

from ecgjax import learned
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.compiling import stage
from ecgjax.methods.bank import lead_by_lead
from ecgjax.pipeline import quality
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import window_of
from training import bank, clips, hearts, networks, noises
from training.descent import Course, Networks, go_on
from training.records import Record, records
from training.sources import sources
from training.waves import Rng, Wave, filtered, log_uniform, stretch

HALF_READABLE, STEEPNESS = (
    1.0,
    3.0,
)  # dB: the SNR from 1 to 40 Hz that counts as 0.5, and the step's
STEP_RATE = CORE_RATE // (FRAME * quality.PATCH)
LABELLED_WORTH = 0.5


class Batch(NamedTuple):
    features: Float[Array, "clips steps inputs"]
    present: Float[Array, "clips steps"]
    target: Float[Array, "clips steps"]
    labelled: Float[Array, " clips"]  # 1 where the target is a whole record's label


@cache
def _challenge(held_out: bool) -> list[list[Record]]:
    """The unreadable records, and the others."""
    found = [record for record in records(held_out) if record.database == "cinc2017"]
    return [[r for r in found if (r.label == "unreadable") == bad] for bad in (True, False)]


def _labelled(rng: Rng, held_out: bool, seconds: int, fs: int) -> tuple[Wave, Wave]:
    readable = int(rng.random() < 0.6)
    group = _challenge(held_out)[readable]
    record = group[rng.integers(len(group))]
    lead, step = np.nan_to_num(record.leads[0]), record.fs / fs * rng.uniform(0.85, 1.15)
    start = rng.integers(max(lead.size - int(seconds * fs * step), 0) + 1)
    signal, step = stretch(lead, start, seconds * fs, step)
    signal[int((lead.size - start) / step) :] = np.nan
    return signal * rng.choice([-1, 1]), np.full(signal.size, readable)


def _machine(rng: Rng, held_out: bool, seconds: int, fs: int) -> tuple[Wave, Wave]:
    """Spikes that are as even as a heart, and tower over its beats."""
    length = seconds * fs
    noisy, heart, *_ = clips.clip(rng, sources(held_out), seconds, fs, False, rng.uniform(10, 40))
    train = noises.spikes(rng, length, fs)
    train *= heart.height / (np.ptp(filtered(train, fs, 1, 40)) + 1e-9)
    return noisy + log_uniform(rng, 0.9, 12) * train, np.zeros(length)


def _made(
    rng: Rng, held_out: bool, seconds: int, fs: int, heartless: float, fast: float, machines: float
) -> tuple[Wave, Wave]:
    if machines and rng.random() < machines:
        return _machine(rng, held_out, seconds, fs)
    change = hearts.racing if fast and rng.random() < fast else None
    level = rng.uniform(12, 60) if change and rng.random() < 0.4 else None
    pool = sources(held_out)
    if machines and seconds == 10 and rng.random() < 2 * machines:
        # Its recorder has smoothed LUDB so that it would pass for a machine too.
        pool, level = (
            dict.fromkeys(pool, pool["ludb"]) | {"cudb": pool["cudb"]},
            rng.uniform(20, 90),
        )
    noisy, heart, noise, *_ = clips.clip(rng, pool, seconds, fs, False, level, change=change)
    louder = 10 ** rng.uniform(0, 0.8) if rng.random() < 0.3 else 1
    noisy, power = noisy + (louder - 1) * noise, filtered(louder * noise, fs, 1, 40) ** 2
    power = ndimage.uniform_filter1d(ndimage.uniform_filter1d(power, fs), fs // 2)
    snr = -10 * np.log10(np.maximum(power, 1e-6) / (filtered(heart.clean, fs, 1, 40).var() + 1e-9))
    target = 1 / (1 + np.exp((HALF_READABLE - snr) / STEEPNESS))
    if heartless and rng.random() < heartless:  # the kinds that are most like a heart
        odds = {"pulses": 4, "leftover": 3, "motion": 2, "periodic": 2, "gliding": 1, "em": 2}
        return noises.any_noise(rng, noisy.size, fs, odds), 0 * target
    if rng.random() < 0.2:  # the lead is off, for some seconds or throughout
        first = rng.uniform(-2, 0.8) * seconds
        off = slice(max(int(first * fs), 0), int(max(first + rng.uniform(3, 20), 0) * fs) or None)
        noisy[off] = (
            noises.any_noise(rng, noisy.size, fs, noises.WIDER) * 10 ** rng.uniform(-1.5, 0.5)
        )[off]
        target[off] = 0
    return noisy, target


@stage
def _features(grid: Grid, networks: Networks, row: tuple[Fit, Array]) -> tuple[Array, Array]:
    model, noisy = row
    window = window_of(model.observed, noisy)
    present = grid.at_frames(window.valid[0])[:: quality.PATCH]
    leads = lead_by_lead(networks, model.fitted, window, grid)
    return quality.features(model.fitted, leads, window, grid)[0], present


def draw(
    rng: Rng,
    index: int,
    held_out: bool = False,
    heartless: float = 0,
    fast: float = 0,
    machines: float = 0,
) -> Batch:
    """The last three are shares of clips: with no heart, a tachycardia, and a machine's spikes."""
    fs, seconds, count = bank.SHAPES[index % len(bank.SHAPES)]
    labelled = np.arange(count) < (count // 2 if seconds > 10 else count // 8)
    made = partial(_made, heartless=heartless, fast=fast, machines=machines)
    pairs = [(_labelled if flag else made)(rng, held_out, seconds, fs) for flag in labelled]
    noisy, target = (np.array(x, np.float32) for x in zip(*pairs, strict=True))
    grid, model, rows = bank.fitted(noisy, fs)
    # A lead that is off is given the beats of the leads beside it, in half of the cases.
    borrows = ~labelled & ~target.any(-1) & (rng.random(count) < 0.5)
    source = np.where(borrows, count - 1, np.arange(count))
    beats, status = jax.tree.map(
        lambda x: np.asarray(x)[source], (model.observed.beats, model.observed.status)
    )
    model = model._replace(observed=model.observed._replace(beats=beats, status=status))
    features, present = _features(grid, learned.shipped("bank"), (model, rows))
    steps = (np.arange(present.shape[1]) + 0.5) * fs / STEP_RATE
    return Batch(features, present, target.take(steps.astype(int), -1, mode="clip"), labelled)


@jax.jit
@partial(jax.grad, has_aux=True)
def _slope(weights: Networks, batch: Batch) -> tuple[Array, Array]:
    odds = jax.vmap(partial(quality.log_odds, weights["judge"]))(batch.features)

    def mean(x: Array) -> Array:
        return (x * batch.present).sum(-1) / (batch.present.sum(-1) + 1)

    by_instant = mean(optax.sigmoid_binary_cross_entropy(odds, batch.target))
    whole = 10 * (mean(jax.nn.sigmoid(odds)) - 0.55)
    by_record = LABELLED_WORTH * optax.sigmoid_binary_cross_entropy(whole, batch.target[:, 0])
    losses = jnp.stack([by_instant @ ~batch.labelled, by_record @ batch.labelled]) / len(odds)
    return losses.sum(), losses


def slope(weights: Networks, batch: Batch) -> tuple[Array, Networks]:
    return _slope(weights, batch)[::-1]


def validate(weights: Networks) -> str:
    losses = [slope(weights, draw(np.random.default_rng(n), n, True))[0] for n in range(20)]
    return f"loss {np.round(np.mean(losses, 0), 3)}"


def start(rng: Rng, _: Networks) -> Networks:
    inputs = quality.PATCH * (bank.FEATURES + 3)
    return {
        "judge": networks.new_unet(rng, inputs, 1, 1, [(24, 3, 1, 0), (32, 3, 1, 1), (32, 3, 1, 1)])
    }


MACHINES = partial(draw, heartless=0.15, fast=0.15, machines=0.08)
COURSES = (
    Course(start, draw, slope, validate, steps=4_500, rate=4e-3, uses=3),
    Course(go_on, partial(draw, heartless=0.15), slope, validate, steps=1_500, rate=1.5e-3, uses=3),
    Course(go_on, partial(draw, heartless=0.15, fast=0.15), slope, validate, 3_000, 1.5e-3, uses=3),
    Course(go_on, MACHINES, slope, validate, 2_000, 7e-4, uses=4),
    Course(go_on, MACHINES, slope, validate, 4_000, 6e-4, uses=3),
)
