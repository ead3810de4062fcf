"""The two networks of `bank`, trained end to end through the templates and the update."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax import learned
from ecgjax.api import arguments
from ecgjax.conditioning.bands import CORE_BANDS
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.execution.hints import compiler_options, unfused
from ecgjax.learned import gains
from ecgjax.learned.gains import NEUTRAL, PATCH
from ecgjax.methods import bank
from ecgjax.pipeline import filtering
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import window_of
from training import clips, hearts, networks, noises, probes
from training.descent import Course, Networks, go_on
from training.sources import sources
from training.waves import Rng, Wave, curve, unit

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
    signs: Array  # lost of a planted sign
    band: Array


class Lead(NamedTuple):
    parts: gains.Parts
    size: Array  # the unit of its parts, in that of the clean clip
    valid: Array


def _lead(grid: Grid, pairs: Any, model: Fit, noisy: Array) -> Lead:
    window = window_of(model.observed, noisy)
    one = jax.tree.map(lambda x: x[0], (model.fitted, window.samples, window.valid, window.usable))
    parts = bank.splitter(pairs, window.beats, grid)(*one)
    return Lead(parts, model.observed.scale[0] * model.fitted.size[0], window.valid[0])


@stage
def _leads(grid: Grid, pairs: Any, row: tuple[Fit, Array]) -> Lead:
    return _lead(grid, pairs, *row)


def _output(grid: Grid, network: Any, lead: Lead) -> tuple[Array, Array]:
    estimate = gains.update(NEUTRAL, network, lead.parts, grid)
    return lead.size * estimate.signal(grid), lead.size**2 * estimate.variance_by_sample(grid)


def _losses(grid: Grid, weights: Networks, given: Any, truth: probes.Truth) -> Losses:
    """`given` is a lead, or else what makes one with the templates' network as it now is."""
    lead = given if isinstance(given, Lead) else _lead(grid, weights["pairs"], *given)
    (output, variance), valid = unfused(partial(_output, grid), weights["gains"], lead), lead.valid
    raw = jnp.where(valid, output - truth.clean, 0)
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
    beats = 12 * jnp.sum(jnp.clip(shrunk - 0.2, 0, 0.8) ** 2) + 0.4 * decibels(bias + 3e-4)

    lost = (error * truth.wave).reshape(len(truth.worth), -1).sum(-1)
    waves = truth.worth @ jnp.clip(lost - 0.02, 0, 1.2)
    signs = truth.sign_worth * jnp.clip(error @ truth.sign, -truth.overshoot, 1.5)

    # The pinball loss, whose least is where the band holds its share of the errors.
    over = jnp.log(lax.stop_gradient(raw**2 + 1e-8) / (1.96**2 * variance + 1e-12))
    band = 4 * jnp.mean(jnp.maximum(BAND * over, (BAND - 1) * over), where=valid)
    weighted = truth.emphasis @ error**2 / (truth.emphasis @ valid)
    return Losses(decibels(weighted), harm, beats, waves, signs, band)


@partial(jax.jit, static_argnums=0, compiler_options=compiler_options())
@partial(jax.grad, argnums=1, has_aux=True)
def _slope(grid: Grid, moving: Networks, fixed: Networks, *batch: Any) -> tuple[Array, Array]:
    losses = jnp.stack(jax.vmap(partial(_losses, grid, fixed | moving))(*batch)).mean(-1)
    return losses.sum(), losses


def fitted(noisy: Float[np.ndarray, "clips n"], fs: float) -> tuple[Grid, Fit, Array]:
    job = arguments.prepare(noisy, fs, "bank", {})
    shared = arguments.shared_by(job.plan, None)
    return job.plan.grid, filtering.fit(job.plan, shared, (job.signals, None)), job.signals


class Diet(NamedTuple):
    odds: dict[str, int]  # of each family of noise
    worth: dict[str, float]  # of each kind of wave, in dB
    shapes: tuple[tuple[int, int, int], ...] = SHAPES
    rare: tuple[Callable[[Rng, hearts.Heart], None], ...] = ()  # each once in every other batch
    faint: int = 0  # every so many clips has faint electrode motion, which passes for signal
    signed: float = 0  # the share of clips with a planted sign
    quiet: int = 0  # every so many clips has little noise
    tense: int = 0  # every so many has a sign in muscle noise, which unlike motion mimics none
    overshoot: float = 0.05  # of a sign, that still earns its price
    mild: int = 0  # every so many has a little hiss, which is to go even so
    white: int = 0  # every so many is a lead as it was recorded, under a little white or pink noise
    dropouts: float = 0  # the share of clips with further gaps
    varied: bool = False  # whether recorded noise is disguised
    loud: int = 0  # every so many clips is drowned in recorded noise


def _recorded_muscle(rng: Rng, length: int, fs: float) -> Wave:
    return unit(noises.nstdb(rng, length, fs, "ma"))


def _twitches(rng: Rng, length: int, fs: float) -> Wave:
    noise = rng.choice([noises.hiss, _recorded_muscle])(rng, length, fs)
    return unit(noise * np.exp(rng.uniform(0, 1.2) * curve(rng, length, int(length / fs / 2))))


def draw(diet: Diet, rng: Rng, index: int) -> tuple[Grid, Any, probes.Truth]:
    fs, seconds, count = diet.shapes[index % len(diet.shapes)]
    rare = dict(enumerate(diet.rare * (index % 2)))
    any_noise = partial(noises.any_noise, varied=diet.varied)

    def clip(n: int) -> tuple[clips.Clip, probes.Truth]:
        snr, hiss, family = None, None, partial(any_noise, odds=diet.odds)
        signed, worth = diet.signed, diet.worth
        if diet.white and n % diet.white == 0:
            snr, hiss = rng.uniform(16, 25), -14
            family = partial(any_noise, odds={"white": 5, "pink": 4, "tones": 3})
        elif diet.mild and n % diet.mild == 2:
            snr, family = rng.uniform(14, 27), _twitches
        elif diet.loud and n % diet.loud == 5:
            snr = rng.uniform(-12, 0)
            family = partial(any_noise, odds={"em": 4, "ma": 3, "bw": 2, "leftover": 1})
        elif diet.faint and n % diet.faint == diet.faint - 1:
            snr = rng.uniform(10, 22)
            family = partial(any_noise, odds={"em": 5, "ma": 3, "leftover": 2, "shaped": 1})
        elif diet.quiet and n % diet.quiet == diet.quiet - 1:
            # What a recording holds beneath so little noise may be a sign, and counts as signal.
            snr, hiss = rng.uniform(15, 25), -17
            family = partial(any_noise, odds=noises.ODDS | {"white": 30, "pink": 12})
        elif diet.tense and n % diet.tense == 1:
            signed, snr, family, price = 1, rng.uniform(3, 13), noises.hiss, worth["sign in hiss"]
            if rng.random() < 0.3:
                snr, family, price = snr + 4, _recorded_muscle, worth["sign in ma"]
            worth = worth | {"sign": price}
        pool = sources(False)
        varied = rare.get(n), signed, hiss, diet.dropouts
        made = clips.clip(rng, pool, seconds, fs, False, snr, family, *varied)
        return made, probes.truth(made, worth, diet.overshoot)

    batch, truths = zip(*map(clip, range(count)), strict=True)
    truth = jax.tree.map(lambda *x: np.array(x), *truths)
    grid, *given = fitted(np.array([clip.noisy for clip in batch]), fs)
    return grid, tuple(given), truth


def draw_leads(diet: Diet, rng: Rng, index: int) -> tuple[Grid, Lead, probes.Truth]:
    """Where the templates' network stands still, its work is done once for all uses of a batch."""
    grid, given, truth = draw(diet, rng, index)
    return grid, _leads(grid, learned.shipped("bank")["pairs"], given), truth


def slope(names: tuple[str, ...], weights: Networks, batch: Any) -> tuple[Array, Networks]:
    return _slope(batch[0], {name: weights[name] for name in names}, weights, *batch[1:])[::-1]


@stage
def _outputs(grid: Grid, network: Any, lead: Lead) -> Array:
    return _output(grid, network, lead)[0]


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
            leads = _leads(grid, weights["pairs"], tuple(batch))
            errors += [np.var(_outputs(grid, weights["gains"], leads) - clean, -1)]
        report += [f"{name} {-5 - 10 * np.log10(errors).mean():.1f}"]
    return ", ".join(report)


def start(rng: Rng, _: Networks) -> Networks:
    inputs, outputs = PATCH * FEATURES, PATCH * (2 * CORE_BANDS + 2)
    unet = networks.new_unet(rng, inputs, outputs, 1, [(64, 3, 1, 1), (64, 3, 1, 2), (80, 3, 1, 1)])
    unet |= networks.new_layer(rng, "direct", inputs, outputs, 0.02)
    unet["head.bias"] += np.tile([*[0] * (CORE_BANDS + 1), *[0.7] * CORE_BANDS, -0.7], PATCH)
    pairs = networks.new_layer(rng, "taker", 17, 8, 0.5) | networks.new_layer(
        rng, "giver", 17, 8, 0.5
    )
    pairs["pairs"] = networks.new_layer(rng, "pairs", 13, 8)["pairs"]
    pairs["score"] = networks.new_layer(rng, "score", 8, 4, 0.2)["score"]
    return {"gains": unet, "pairs": pairs}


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
SIGNED = RACING._replace(
    worth=RACING.worth | {"sign": 9},
    shapes=(SHAPES[2], SHAPES[1], SHAPES[0], SHAPES[3], SHAPES[2]),
    signed=0.7,
    quiet=5,
)
TENSE = SIGNED._replace(
    odds=SIGNED.odds | {"em": 24, "shots": 15, "leftover": 20},
    worth=SIGNED.worth | {"sign": 2, "sign in hiss": 13, "sign in ma": 9},
    signed=0.25,
    quiet=6,
    tense=3,
    overshoot=0.5,
)
WHOLE = TENSE._replace(
    odds=TENSE.odds | {"em": 24, "ma": 12, "bw": 6, "shots": 17, "leftover": 24},
    worth=TENSE.worth | {"sign": 2, "sign in hiss": 10, "sign in ma": 12},
    shapes=(SHAPES[2], SHAPES[1], SHAPES[0], SHAPES[3], SHAPES[2], SHAPES[0]),
    signed=0.3,
    quiet=0,
    white=9,
    mild=9,
    loud=12,
    varied=True,
    dropouts=0.12,
)
BOTH, GAINS = partial(slope, ("gains", "pairs")), partial(slope, ("gains",))
COURSES = (
    Course(start, partial(draw, KEEPING), BOTH, validate, 1_800, 6e-3, uses=2),
    Course(go_on, partial(draw_leads, REMOVING), GAINS, validate, 21_000, 3e-3, uses=2),
    Course(go_on, partial(draw, FINISHING), BOTH, validate, 5_000, 1.2e-3, uses=2),
    Course(go_on, partial(draw_leads, POLISHING), GAINS, validate, 4_000, 9e-4, uses=2),
    Course(go_on, partial(draw_leads, RACING), GAINS, validate, 16_000, 9e-4, uses=2),
    Course(go_on, partial(draw_leads, SIGNED), GAINS, validate, 15_000, 1.1e-3, uses=3),
    Course(go_on, partial(draw_leads, TENSE), GAINS, validate, 4_500, 5e-4, uses=3),
    Course(go_on, partial(draw_leads, WHOLE), GAINS, validate, 27_000, 7e-4, uses=3),
)
