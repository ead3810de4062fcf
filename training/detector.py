"""The beat detector's two networks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ecgjax.beats.evidence import first_look, second_look
from ecgjax.conditioning.baseline import condition
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from training import clips, hearts, networks, noises
from training.descent import Course, Networks, go_on
from training.sources import sources
from training.waves import Rng, bumps, pick, unit

SHAPES = ((250, 10, 32), (128, 30, 10), (360, 10, 32))  # rate, seconds, clips


def start(rng: Rng, _: Networks) -> Networks:
    both = {
        "first": networks.new_unet(rng, 18, 8, 3, [(32, 3, 0, 1), (32, 5, 1, 0)]),
        "second": networks.new_unet(rng, 34, 8, 3, [(32, 3, 1, 1), (48, 3, 1, 2), (48, 3, 1, 1)]),
    }
    for weights in both.values():
        weights["head.bias"] -= 3
    return both


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def _slope(grid: Grid, weights: Networks, noisy: Float[Array, "clips n"], targets: Array) -> Array:
    def loss(noisy: Array, target: Array) -> Array:
        lead = condition(noisy, grid)
        first = first_look(weights["first"], lead.spectrum, lead.valid, grid)
        both = jnp.stack([first.log_odds, second_look(weights["second"], first)])
        errors = optax.sigmoid_binary_cross_entropy(both, target[None])
        present = jnp.repeat(grid.at_frames(lead.valid), FRAME)
        return 100 * jnp.array([0.3, 1.0]) @ (errors * present).mean(-1)

    return jax.vmap(loss)(noisy, targets).mean()


def _any_clip(rng: Rng, seconds: int, fs: int, held_out: bool = False) -> clips.Clip:
    return clips.clip(rng, sources(held_out), seconds, fs, labelled=True)


def _hard_clip(rng: Rng, seconds: int, fs: int) -> clips.Clip:
    """Most clips are soon easy. Arrhythmia under noise as large as the heart is not."""
    if rng.random() < 0.2:
        return _any_clip(rng, seconds, fs)
    pool, snr = sources(False), rng.uniform(-7, 2)
    if rng.random() < 0.45:
        return clips.clip(rng, pool, seconds, fs, True, snr + 2)
    pool = dict.fromkeys(pool, pool["mitdb"]) | {"cudb": pool["cudb"]}
    family = noises.FITTED[pick(rng, {"white": 3, "em": 4, "ma": 2, "leftover": 1, "shaped": 1})]
    return clips.clip(rng, pool, seconds, fs, True, snr - 1, lambda *args: unit(family(*args)))


def _rare_clip(rng: Rng, seconds: int, fs: int) -> clips.Clip:
    """Lone beats, which look like knocks until they are taught, and the widest range of noise."""
    still, wide = rng.random() < 0.08, partial(noises.any_noise, odds=noises.WIDER)
    if still or rng.random() < 0.3:
        snr = rng.uniform(0, 35) if still else rng.uniform(-3, 5)
        return clips.clip(
            rng,
            sources(False),
            seconds,
            fs,
            True,
            snr,
            wide,
            hearts.nearly_still if still else None,
        )
    return _hard_clip(rng, seconds, fs)


def _fast_clip(rng: Rng, seconds: int, fs: int) -> clips.Clip:
    """A fast and even heart, which looks like a machine's pulses until it is taught."""
    if rng.random() > 0.15:
        return _rare_clip(rng, seconds, fs)
    snr = rng.uniform(0, 15) if rng.random() < 0.5 else rng.uniform(15, 60)
    return clips.clip(rng, sources(False), seconds, fs, True, snr, change=hearts.racing)


def draw(clip: Callable[..., clips.Clip], rng: Rng, index: int) -> tuple[Grid, Any, Any]:
    fs, seconds, count = SHAPES[index % len(SHAPES)]
    batch, grid = [clip(rng, seconds, fs) for _ in range(count)], Grid(fs * seconds, fs)
    # Wide enough to forgive a label that was placed on another lead.
    targets = [bumps(grid.core, one.heart.beats * CORE_RATE / fs, 2.5) for one in batch]
    return grid, np.array([one.noisy for one in batch]), np.minimum(targets, 1)


def slope(weights: Networks, batch: Any) -> tuple[Array, Networks]:
    grid, noisy, targets = batch
    return _slope(grid, weights, noisy, targets)


def validate(weights: Networks) -> str:
    unseen = partial(draw, partial(_any_clip, held_out=True))
    losses = [slope(weights, unseen(np.random.default_rng(n), n))[0] for n in range(18)]
    return f"loss {np.mean(losses):.3f}"


COURSES = (
    Course(start, partial(draw, _any_clip), slope, validate, steps=12_000, rate=5e-3),
    Course(go_on, partial(draw, _hard_clip), slope, validate, steps=6_600, rate=2.5e-3, uses=2),
    Course(go_on, partial(draw, _rare_clip), slope, validate, steps=3_000, rate=1.2e-3, uses=2),
    Course(go_on, partial(draw, _fast_clip), slope, validate, steps=14_000, rate=1.3e-3, uses=2),
)
