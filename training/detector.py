"""Training the beat detector's two networks, the first and the second pass.

Each pass gives the log-odds of a beat at every sample of the core rate, and the second refines the
first. They learn from clips: a few seconds of one lead, with noise added and with known beats. A
kind of clip is a function that makes clips with a certain range of ECGs and noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.beats.evidence import first_pass, second_pass
from ecgjax.conditioning.baseline import condition
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.compiling import stage
from ecgjax.execution.hints import unfused
from training import clips, mixed_beats, networks, noises, rhythms
from training.loop import Earlier, Networks, TrainingRun, gradient_of
from training.sources import only_from, sources
from training.waves import Rng, bumps, pick, unit

# The shapes that batches cycle through: (sampling rate in Hz, seconds in a clip, number of clips).
SHAPES = ((250, 10, 32), (128, 30, 10), (360, 10, 32))
PASS_WEIGHTS = np.array([40, 100])  # the loss weights of the first and the second pass


def start(rng: Rng) -> Networks:
    """Return random initial weights for both passes, biased towards predicting no beat."""
    both = {
        "first": networks.new_unet(rng, 18, 8, 3, [(24, 3, 0, 1), (32, 5, 1, 0)]),
        "second": networks.new_unet(rng, 34, 8, 3, [(32, 3, 1, 1), (48, 3, 1, 2), (48, 3, 1, 1)]),
    }
    for weights in both.values():
        weights["head.bias"] -= 3
    return both


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    grid: Grid = field(metadata={"static": True})
    spectrum: Complex[Array, "clips bins"]  # each noisy clip's spectrum, after conditioning
    valid: Bool[Array, "clips n"]
    target: Float[Array, "clips core"]  # the wanted probability of a beat, at the core rate


def _losses(grid: Grid, weights: Networks, spectrum: Array, valid: Array, target: Array) -> Array:
    """Return each pass's weighted cross-entropy on one clip, ignoring its gaps."""
    first = first_pass(weights["first"], spectrum, valid, grid)
    both = jnp.stack([first.log_odds, second_pass(weights["second"], first)])
    errors = optax.sigmoid_binary_cross_entropy(both, target[None])
    return PASS_WEIGHTS * (errors * jnp.repeat(grid.at_frames(valid), FRAME)).mean(-1)


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    of_clip = partial(unfused, partial(_losses, batch.grid), weights)
    return jax.vmap(of_clip)(batch.spectrum, batch.valid, batch.target).mean(0)


@stage
def _conditioned(noisy: Float[Array, " n"], *, grid: Grid) -> tuple[Array, Array]:
    lead = condition(noisy, grid)
    return lead.spectrum, lead.valid


def _any_clip(rng: Rng, seconds: int, fs: int, held_out: bool = False) -> clips.Clip:
    return clips.clip(rng, sources(held_out), seconds, fs, for_detector=True)


def _made(snrs: tuple[float, float], rng: Rng, seconds: int, fs: int, **how: Any) -> clips.Clip:
    """Return a clip with an SNR in the range `snrs`, in dB. `how` is passed to `clips.clip`."""
    return clips.clip(rng, sources(False), seconds, fs, True, rng.uniform(*snrs), **how)


def _arrhythmia_in_heavy_noise(rng: Rng, seconds: int, fs: int) -> clips.Clip:
    """Return a clip of the MIT-BIH Arrhythmia Database at an SNR of -8 to 1 dB."""
    pool = only_from("mitdb")
    family = noises.FOR_TRAINING[
        pick(rng, {"white": 3, "em": 6, "ma": 2, "residual": 1, "shaped": 1})
    ]
    return clips.clip(rng, pool, seconds, fs, True, rng.uniform(-8, 1), lambda *x: unit(family(*x)))


def _mixed_arrhythmia(rng: Rng, seconds: int, fs: int) -> clips.Clip:
    """Return a clip of the MIT-BIH Arrhythmia Database with some beats resized or replaced.

    Little noise is added, but the record itself may be noisier than in the other kinds of clip.
    """
    pool, snr = only_from("mitdb"), rng.uniform(15, 50)
    return clips.clip(rng, pool, seconds, fs, True, snr, change=mixed_beats.mix, own_noise=-4)


# A noise generator that adds motion, drifting tones and square pulses to the default mixture.
BROAD = partial(noises.any_noise, weights=noises.BROADER_WEIGHTS)
# The sampling weights of the kinds of clip. Ordinary clips are learnt early, so the hard kinds have
# most of the weight. Without those, the detector takes an isolated beat for an artefact, a small
# beat for a P wave, and a fast rhythm for periodic interference.
KIND_WEIGHTS = {
    _any_clip: 14,
    partial(_made, (-5, 4)): 16,
    partial(_made, (-3, 5), family=BROAD): 26,
    _arrhythmia_in_heavy_noise: 30,
    partial(_made, (0, 35), family=BROAD, change=rhythms.near_asystole): 6,
    partial(_made, (0, 15), change=rhythms.tachycardia): 8,
    partial(_made, (15, 60), change=rhythms.tachycardia): 5,
    partial(_made, (0, 15), family=BROAD, change=mixed_beats.mix): 8,
    partial(_made, (15, 50), change=mixed_beats.mix): 13,
    _mixed_arrhythmia: 8,
}


def draw(kinds: dict[Callable[..., clips.Clip], int], rng: Rng, index: int) -> Batch:
    """Return the random batch with this index. `kinds` gives each kind's sampling weight."""
    fs, seconds, count = SHAPES[index % len(SHAPES)]
    batch, grid = [pick(rng, kinds)(rng, seconds, fs) for _ in range(count)], Grid(fs * seconds, fs)
    # The target is a Gaussian at each beat, with a standard deviation of 20 ms. That allows for a
    # beat whose position was labelled in another lead.
    targets = [bumps(grid.core, one.ecg.beats * CORE_RATE / fs, 2.5) for one in batch]
    leads = _conditioned(np.array([one.noisy for one in batch]), grid=grid)
    return Batch(grid, *leads, jnp.minimum(np.array(targets), 1))


def validate(weights: Networks) -> str:
    """Return a line with each pass's mean loss on held-out records."""
    unseen = partial(draw, {partial(_any_clip, held_out=True): 1})
    losses = [gradient(weights, unseen(np.random.default_rng(n), n))[0] for n in range(18)]
    return f"loss {np.round(np.mean(losses, 0), 3)}"


def training_run(_: Earlier) -> TrainingRun:
    return TrainingRun(start, partial(draw, KIND_WEIGHTS), gradient, validate, 64_000, 4e-3, uses=2)
