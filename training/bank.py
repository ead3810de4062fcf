"""The two networks of `bank`, trained end to end through the templates and the update."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.api import arguments
from ecgjax.conditioning.bands import CORE_BANDS
from ecgjax.conditioning.grid import Grid
from ecgjax.learned.gains import NEUTRAL, PATCH
from ecgjax.methods import bank, pipeline
from training import clips, hearts, networks, noises, probes
from training.descent import Course, Networks, go_on
from training.sources import sources
from training.waves import Rng, unit

# Rate, seconds and clips. Each is a program to compile.
SHAPES = ((360, 10, 24), (128, 30, 9), (500, 10, 20), (250, 30, 9), (250, 10, 24))
FEATURES = 60
ENOUGH = 10**-4.6  # an error this far below the signal counts as none
UNTOUCHED = 32  # dB; a larger error, if it is also more than the noise, costs four times as much
BAND = 0.95


class Losses(NamedTuple):
    """In dB, or what a fault is deemed to be worth in dB."""

    error: Array
    harm: Array  # to a recording that needed no filter
    beats: Array  # QRS complexes that shrink, and a bias of the mean beat
    waves: Array  # lost of an atrial, a blocked P or a ventricular wave
    band: Array


def _losses(
    grid: Grid, weights: Networks, model: pipeline.Fit, noisy: Array, truth: probes.Truth
) -> Losses:
    window, scale = pipeline.window_of(model.observed, noisy), model.observed.scale[0]
    output, variance, _ = bank.estimate(weights, NEUTRAL, model.fitted, window, grid)
    valid = window.valid[0]
    raw = jnp.where(valid, scale * output[0] - truth.clean, 0)
    error = jnp.where(valid, raw - raw.sum() / valid.sum(), 0)

    def decibels(power: Array) -> Array:
        return 10 * jnp.log10(power + ENOUGH)  # clean clips have a power of one

    # What a clip loses of its own baseline wander is no harm.
    lag = round(0.05 * grid.fs)
    change = decibels(jnp.mean((error[lag:] - error[:-lag]) ** 2) / 2)
    harm = 3 * jax.nn.softplus(change + jnp.minimum(truth.snr + 1, UNTOUCHED)) * (truth.snr > 15)

    at_beats = error[truth.around_beats]
    shrunk = (at_beats * truth.qrs).sum(-1)
    bias = jnp.var(truth.is_beat @ at_beats / (truth.is_beat.sum() + 1))
    beats = 12 * jnp.sum(jnp.clip(shrunk - 0.2, 0, 0.8) ** 2) + 0.25 * decibels(bias + 3e-4)

    lost = (error * truth.wave).reshape(len(truth.worth), -1).sum(-1)
    waves = truth.worth @ jnp.clip(lost - 0.02, 0, 1.2)

    # The pinball loss, whose least is where the band holds its share of the errors.
    over = jnp.log(lax.stop_gradient(raw**2 + 1e-8) / (1.96**2 * scale**2 * variance[0] + 1e-12))
    band = 4 * jnp.mean(jnp.maximum(BAND * over, (BAND - 1) * over), where=valid)
    weighted = truth.emphasis @ error**2 / (truth.emphasis @ valid)
    return Losses(decibels(weighted), harm, beats, waves, band)


@partial(jax.jit, static_argnums=0)
@partial(jax.grad, argnums=1, has_aux=True)
def _slope(grid: Grid, moving: Networks, fixed: Networks, *batch: Any) -> tuple[Array, Array]:
    losses = jnp.stack(jax.vmap(partial(_losses, grid, fixed | moving))(*batch)).mean(-1)
    return losses.sum(), losses


def fitted(noisy: Float[np.ndarray, "clips n"], fs: float) -> tuple[Grid, pipeline.Fit, Array]:
    job = arguments.prepare(noisy, fs, "bank", {})
    return job.plan.grid, pipeline.fit(job.plan, None, (job.signals, None)), job.signals


class Diet(NamedTuple):
    odds: dict[str, int]  # of each family of noise
    worth: dict[str, float]  # of each kind of wave, in dB
    shapes: tuple[tuple[int, int, int], ...] = SHAPES
    rare: tuple[Callable[[Rng, hearts.Heart], None], ...] = ()  # each once in every other batch
    faint: int = 0  # every so many clips has faint electrode motion, which passes for signal


def draw(diet: Diet, rng: Rng, index: int) -> tuple[Grid, pipeline.Fit, Array, probes.Truth]:
    fs, seconds, count = diet.shapes[index % len(diet.shapes)]
    rare = dict(enumerate(diet.rare * (index % 2)))

    def clip(n: int) -> clips.Clip:
        snr, family = None, partial(noises.any_noise, odds=diet.odds)
        if diet.faint and n % diet.faint == diet.faint - 1:
            snr = rng.uniform(10, 22)
            family = partial(noises.any_noise, odds={"em": 5, "ma": 3, "leftover": 2, "shaped": 1})
        return clips.clip(rng, sources(False), seconds, fs, False, snr, family, rare.get(n))

    batch = [clip(n) for n in range(count)]
    truth = jax.tree.map(lambda *x: np.array(x), *(probes.truth(c, diet.worth) for c in batch))
    return *fitted(np.array([clip.noisy for clip in batch]), fs), truth


def slope(names: tuple[str, ...], weights: Networks, batch: Any) -> tuple[Array, Networks]:
    return _slope(batch[0], {name: weights[name] for name in names}, weights, *batch[1:])[::-1]


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def _output(grid: Grid, weights: Networks, model: pipeline.Fit, noisy: Array) -> Array:
    window = pipeline.window_of(model.observed, noisy)
    return (
        model.observed.scale * bank.estimate(weights, NEUTRAL, model.fitted, window, grid).signal[0]
    )


def validate(weights: Networks) -> str:
    """The gain in dB at an input of 5 dB on subjects that are held out, by family of noise."""
    (fs, seconds, count), rng = SHAPES[0], np.random.default_rng(0)
    hearts = [clips.clip(rng, sources(True), seconds, fs).heart for _ in range(2 * count)]
    report = []
    for name, family in (noises.HELD_OUT | noises.FITTED).items():
        errors = []
        for clean in np.reshape([heart.clean for heart in hearts], (-1, count, fs * seconds)):
            noise = np.array([unit(family(rng, fs * seconds, fs)) for _ in clean]) * 10 ** (-5 / 20)
            grid, *batch = fitted(clean + noise, fs)
            errors += [np.var(_output(grid, weights, *batch) - clean, -1)]
        report += [f"{name} {-5 - 10 * np.log10(errors).mean():.1f}"]
    return ", ".join(report)


def start(rng: Rng, _: Networks) -> Networks:
    inputs, outputs = PATCH * FEATURES, PATCH * (2 * CORE_BANDS + 2)
    gains = networks.new_unet(
        rng, inputs, outputs, 1, [(64, 3, 1, 1), (64, 3, 1, 2), (80, 3, 1, 1)]
    )
    gains |= networks.new_layer(rng, "direct", inputs, outputs, 0.02)
    gains["head.bias"] += np.tile([*[0] * (CORE_BANDS + 1), *[0.7] * CORE_BANDS, -0.7], PATCH)
    pairs = networks.new_layer(rng, "taker", 17, 8, 0.5) | networks.new_layer(
        rng, "giver", 17, 8, 0.5
    )
    pairs["pairs"] = networks.new_layer(rng, "pairs", 13, 8)["pairs"]
    pairs["score"] = networks.new_layer(rng, "score", 8, 4, 0.2)["score"]
    return {"gains": gains, "pairs": pairs}


# It learns first to keep, and then to remove more. The gradient of the templates' small network
# costs more than all the rest, so the long course leaves it out.
KEEPING = Diet(noises.ODDS, {"atrial": 14, "p": 10, "ventricular": 30})
REMOVING = Diet(noises.WIDER, {"atrial": 7, "p": 9, "ventricular": 14})
FINISHING = Diet(
    noises.WIDER | {"white": 9, "pink": 7, "em": 18, "shots": 10, "leftover": 13},
    {"atrial": 4, "p": 5, "ventricular": 8},
    (*SHAPES[:4], SHAPES[1], SHAPES[0], SHAPES[3]),
    rare=(hearts.nearly_still,),
)
POLISHING = FINISHING._replace(
    rare=(hearts.nearly_still, hearts.flutter_beside, hearts.flutter_beside), faint=8
)
RACING = POLISHING._replace(rare=(hearts.nearly_still, hearts.flutter_beside, *[hearts.racing] * 3))
BOTH, GAINS = partial(slope, ("gains", "pairs")), partial(slope, ("gains",))
COURSES = (
    Course(start, partial(draw, KEEPING), BOTH, validate, 1_800, 6e-3, uses=2),
    Course(go_on, partial(draw, REMOVING), GAINS, validate, 21_000, 3e-3, uses=2),
    Course(go_on, partial(draw, FINISHING), BOTH, validate, 5_000, 1.2e-3, uses=2),
    Course(go_on, partial(draw, POLISHING), GAINS, validate, 4_000, 9e-4, uses=2, halfway=True),
    Course(go_on, partial(draw, RACING), GAINS, validate, 16_000, 9e-4, uses=2),
)
