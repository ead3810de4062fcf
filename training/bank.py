"""The two networks of `bank`, trained end to end through the templates and the update."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api import jobs
from ecgjax.conditioning.bands import CORE_BANDS
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.execution.hints import unfused
from ecgjax.learned.gains import INPUTS, OUTPUTS, PATCH
from ecgjax.pipeline import filtering, single_leads
from ecgjax.pipeline.single_leads import SplitLead, decibels
from training import clips, hearts, networks, noises, probes
from training.descent import Course, Networks, gradient_of
from training.sources import only_from, sources
from training.waves import Rng, Wave, curve, pick, unit

# Rate, seconds and clips. Each is a program to compile.
SHAPES = ((360, 10, 24), (128, 30, 9), (500, 10, 20), (250, 30, 9), (250, 10, 24))
# The batches take turns: a shape, and whether the templates' network learns from it too. That
# network's gradient costs more than all the rest, so its two turns run side by side.
TURNS = ((0, True), (1, True), (2, False), (3, False), (0, False), (2, False), (1, False))
TURNS += ((4, False), (2, False), (1, False), (0, False), (3, False), (2, False), (0, False))
FEATURES = INPUTS // PATCH
UNTOUCHED = 32  # dB; a larger error, if it is also more than the noise, costs four times as much
WAVE_PRICES = {"atrial": 4, "p": 6, "ventricular": 8}  # dB, for the loss of a whole wave
OVERSHOOT = 0.5  # of a sign, that still earns its price


def _recorded_muscle(rng: Rng, length: int, fs: float) -> Wave:
    return unit(noises.nstdb(rng, length, fs, "ma"))


def _twitches(rng: Rng, length: int, fs: float) -> Wave:
    noise = rng.choice([noises.hiss, _recorded_muscle])(rng, length, fs)
    return unit(noise * np.exp(rng.uniform(0, 1.2) * curve(rng, length, int(length / fs / 2))))


def _broad(rng: Rng, length: int, fs: float) -> Wave:
    """White, or somewhere from there to pink."""
    return unit(noises.power_law(rng, length, fs, rng.choice([0, rng.uniform(-0.3, 1.2)])))


def _any_of(**odds: int) -> noises.Family:
    return partial(noises.any_noise, odds=odds, varied=True)


class Kind(NamedTuple):
    """Of clip. Motion mimics signs and muscle noise does not, so there they have a higher price."""

    odds: float
    noise: noises.Family
    snrs: tuple[float, float] | None = None  # dB; without them any, or no noise at all
    signed: float = 0.3  # the share with a planted sign
    sign_price: float = 2  # dB
    hiss: float | None = None  # dB; how much noise of its own the heart may have
    cut_short: float = 0.4  # of the clips with ectopic beats, the share that break off after one
    database: str | None = None  # of its hearts; without one, any


EVERY_NOISE = noises.WIDER | {"white": 9, "pink": 7, "em": 24, "bw": 6, "shots": 12, "leftover": 24}
EVERY_NOISE |= {"jolts": 15}
KINDS = {
    "any noise": Kind(44, _any_of(**EVERY_NOISE)),
    "drowned": Kind(13, _any_of(em=4, ma=3, bw=2, leftover=1), (-12, 3)),
    "steps and sway": Kind(9, _any_of(periodic=5, motion=3, shaped=1, leftover=1), (0, 16)),
    "faint motion": Kind(12, _any_of(em=5, ma=3, leftover=2, shaped=1), (10, 22)),
    "faint twitches": Kind(9, _twitches, (14, 27)),
    "nearly as recorded": Kind(10, _any_of(white=5, pink=4, tones=3), (16, 25), hiss=-14),
    # Or the network takes white noise for hiss, and its slow part for a sign to be kept.
    "broad noise": Kind(6, _broad, (0, 15), sign_price=3),
    # Or the network takes a wide beat that the detector misses for a jolt.
    "a beat cut short": Kind(5, _any_of(white=2, ma=1), (18, 60), 0, cut_short=1, database="mitdb"),
    "a sign in hiss": Kind(23, partial(noises.hiss, lowest=9), (3, 13), 1, 12),
    "a sign in muscle noise": Kind(9, _recorded_muscle, (7, 17), 1, 12),
}
RHYTHMS = {None: 84, hearts.nearly_still: 3, hearts.flutter_beside: 3, hearts.racing: 10}
DROPOUTS = 0.2  # the share of clips with further gaps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    grid: Grid = field(metadata={"static": True})
    leads: SplitLead | tuple[filtering.Fit, Array]  # the latter if the templates are yet to make
    truth: probes.Truth
    moves_templates: bool = field(metadata={"static": True})


class Losses(NamedTuple):
    """In dB, or what a fault is deemed to be worth in dB."""

    error: Array
    harm: Array  # to a recording that needed no filter
    beats: Array  # QRS complexes that shrink, and a bias of the mean beat
    waves: Array  # lost of an atrial, a blocked P or a ventricular wave
    signs: Array  # lost of a planted sign
    band: Array


def fitted(noisy: Float[np.ndarray, "clips n"], fs: float) -> tuple[Grid, filtering.Fit, Array]:
    job = jobs.prepare(noisy, fs, "bank", {})
    model = filtering.fit(job.signals, None, plan=job.plan, shared=jobs.shared_by(job.plan, None))
    return job.plan.grid, model, job.signals


def _clip(rng: Rng, seconds: int, fs: int) -> tuple[Wave, probes.Truth]:
    kind = KINDS[pick(rng, {name: kind.odds for name, kind in KINDS.items()})]
    made = clips.clip(
        rng,
        only_from(kind.database) if kind.database else sources(False),
        seconds,
        fs,
        snr=kind.snrs and rng.uniform(*kind.snrs),
        family=kind.noise,
        change=pick(rng, RHYTHMS),
        signed=kind.signed,
        hiss=kind.hiss,
        dropouts=DROPOUTS,
        cut_short=kind.cut_short,
    )
    return made.noisy, probes.truth(made, WAVE_PRICES | {"sign": kind.sign_price}, OVERSHOOT)


def draw(rng: Rng, index: int) -> Batch:
    shape, moves_templates = TURNS[index % len(TURNS)]
    fs, seconds, count = SHAPES[shape]
    noisy, truths = zip(*(_clip(rng, seconds, fs) for _ in range(count)), strict=True)
    grid, *given = fitted(np.array(noisy), fs)
    truth = jax.tree.map(lambda *x: np.array(x), *truths)
    return Batch(grid, (*given,), truth, moves_templates)


def with_templates(weights: Networks, batch: Batch) -> Batch:
    """Made once for all the uses of a batch, unless their network is to learn from it."""
    if batch.moves_templates:
        return batch
    leads = single_leads.split_all(*batch.leads, pairs=weights["pairs"], grid=batch.grid)
    return replace(batch, leads=leads)


def _losses(grid: Grid, weights: Networks, lead: Any, truth: probes.Truth) -> Losses:
    if not isinstance(lead, SplitLead):
        lead = single_leads.split(*lead, pairs=weights["pairs"], grid=grid)
    error, band = unfused(partial(SplitLead.errors, grid=grid), lead, weights["gains"], truth.clean)

    # What a clip loses of its own baseline wander is no harm.
    lag = round(0.05 * grid.fs)
    change = decibels(jnp.mean((error[lag:] - error[:-lag]) ** 2) / 2)
    harm = 3 * jax.nn.softplus(change + jnp.minimum(truth.snr + 1, UNTOUCHED)) * (truth.snr > 15)

    at_beats = error[truth.around_beats]
    shrunk = (at_beats * truth.qrs).sum(-1)
    bias = jnp.var(truth.is_beat @ at_beats / (truth.is_beat.sum() + 1))
    beats = 12 * jnp.sum(jnp.clip(shrunk - 0.2, 0, 0.8) ** 2) + 0.4 * decibels(bias + 3e-4)

    lost = (error * truth.wave).reshape(len(truth.worth), -1).sum(-1)
    waves = truth.worth @ jnp.clip(lost - 0.02, 0, 1.2)
    signs = truth.sign_worth * jnp.clip(error @ truth.sign, -truth.overshoot, 1.5)
    weighted = truth.emphasis @ error**2 / (truth.emphasis @ lead.valid + 1e-6)
    return Losses(decibels(weighted), harm, beats, waves, signs, band)


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    losses = jax.vmap(partial(_losses, batch.grid, weights))(batch.leads, batch.truth)
    return jnp.stack(losses).mean(-1)


@stage
def _errors(
    model: filtering.Fit, noisy: Array, clean: Array, *, weights: Networks, grid: Grid
) -> Array:
    lead = single_leads.split(model, noisy, pairs=weights["pairs"], grid=grid)
    return lead.errors(weights["gains"], clean, grid).centred.var()


def validate(weights: Networks) -> str:
    """The gain in dB at an input of 5 dB on subjects that are held out, by family of noise."""
    (fs, seconds, count), rng = SHAPES[0], np.random.default_rng(0)
    hearts = [clips.clip(rng, sources(True), seconds, fs).heart for _ in range(2 * count)]
    report = []
    for name, family in (noises.HELD_OUT | noises.FITTED).items():
        errors = []
        for clean in np.reshape([heart.clean for heart in hearts], (-1, count, fs * seconds)):
            noise = np.array([unit(family(rng, fs * seconds, fs)) for _ in clean]) * 10 ** (-5 / 20)
            grid, *given = fitted(clean + noise, fs)
            errors += [_errors(*given, clean, weights=weights, grid=grid)]
        report += [f"{name} {-5 - 10 * np.log10(errors).mean():.1f}"]
    return ", ".join(report)


def start(rng: Rng) -> Networks:
    unet = networks.new_unet(rng, INPUTS, OUTPUTS, 1, [(48, 3, 1, 1), (64, 3, 1, 2), (96, 3, 1, 1)])
    unet |= networks.new_layer(rng, "direct", INPUTS, OUTPUTS, 0.02)
    unet["head.bias"] += np.tile([*[0] * (CORE_BANDS + 1), *[0.7] * CORE_BANDS, -0.7], PATCH)
    pairs = networks.new_layer(rng, "taker", 17, 8, 0.5)
    pairs |= networks.new_layer(rng, "giver", 17, 8, 0.5)
    pairs["pairs"] = networks.new_layer(rng, "pairs", 13, 8)["pairs"]
    pairs["score"] = networks.new_layer(rng, "score", 8, 4, 0.2)["score"]
    return {"gains": unet, "pairs": pairs}


COURSE = Course(start, draw, gradient, validate, 220_000, 2.5e-3, uses=3, ready=with_templates)
