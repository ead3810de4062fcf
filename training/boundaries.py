"""Train the network of `delineate`: python -m training.boundaries

It learns from LUDB's marks, then labels other databases with all their leads at once, and learns
from both. Run it again to go on from where it stopped.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from ecgjax import learned
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.compiling import stage
from ecgjax.methods.bank import CLUES, lead_by_lead
from ecgjax.model import boundaries
from ecgjax.model.boundaries import MARKS, WAVES
from ecgjax.pipeline import delineation
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import window_of
from training import bank, descent, labels, marked_clips, networks, sources
from training.descent import Course, Networks, go_on
from training.waves import Rng, pick

SHORT = ((250, 10, 24), (500, 10, 24), (250, 10, 24), (100, 10, 24))  # rate, seconds, clips
BLUR_SECONDS = 0.006  # of a label
WORTH = np.array([1, 0.3, 1, 1, 1, 0.3, 0.5, 1]), np.array([2, 1, 1])  # of each mark and wave


class Batch(NamedTuple):
    features: Float[Array, "clips frames inputs"]
    position: Float[Array, "clips slots"]  # of the beats that were detected, in core samples
    used: Bool[Array, "clips slots"]
    marks: Float[Array, "clips slots marks"]
    present: Float[Array, "clips slots waves"]


@stage
def _features(grid: Grid, networks: Networks, row: tuple[Fit, Array]) -> Array:
    model, noisy = row
    leads = lead_by_lead(networks, model.fitted, window_of(model.observed, noisy), grid)
    return delineation.features(leads)[0]


def _of_detected(
    clip: marked_clips.Clip, complete: bool, position: np.ndarray, fs: float
) -> tuple[np.ndarray, np.ndarray]:
    """The labels of the beats that were detected. Between labelled beats, another is none."""
    beats = np.append(clip.beats, np.inf)
    nearest = np.abs(position[:, None] - beats).argmin(-1)
    nearest[np.abs(position - beats[nearest]) > labels.SAME_BEAT_SECONDS * fs] = -1
    marks, present = (np.vstack([x, np.full(x.shape[1], np.nan)])[nearest] for x in clip[2:])
    if complete:
        present[(nearest < 0) & (position > beats[0]) & (position < beats[-2]), labels.QRS] = 0
    return marks, present


def draw(odds: dict[str, int], rng: Rng, index: int, held_out: bool = False) -> Batch:
    by_model, (fs, seconds, count) = "qtdb" in odds, SHORT[index % len(SHORT)]
    if by_model and index % 7 == 6:
        odds, fs, seconds, count = {"mitdb": 1, "qtdb": 2}, 250, 30, 9
    pool = {"ludb": labels.ludb(held_out)} | labels.others(by_model)
    groups = [pool[pick(rng, odds)] for _ in range(count)]
    chosen = [group[rng.integers(len(group))] for group in groups]
    clips = [marked_clips.clip(rng, record, seconds, fs) for record in chosen]
    grid, model, rows = bank.fitted(np.array([clip.samples for clip in clips]), fs)
    position, used = (
        np.asarray(model.observed.beats.position),
        np.asarray(model.observed.beats.used),
    )
    pairs = map(partial(_of_detected, fs=fs), clips, (x.complete for x in chosen), position)
    marks, present = (np.float32(x) for x in zip(*pairs, strict=True))
    # Leads that share their beats have them anywhere in the QRS.
    moved = rng.normal(0, 0.015 * fs, (count, 1)) * (rng.random((count, 1)) < 0.4)
    position = np.float32(position + moved) / grid.stride
    return Batch(
        _features(grid, learned.shipped("bank"), (model, rows)),
        position,
        used,
        marks / grid.stride,
        present,
    )


def _losses(network: Networks, clip: Batch) -> Float[Array, " 2"]:
    rows = boundaries.rows_of(clip.position, clip.used)
    odds = boundaries.weigh(network, clip.features, rows)
    seconds = jnp.nan_to_num(clip.marks - rows.position[:, None], nan=1e3) / CORE_RATE
    target = jnp.exp(-(((seconds[..., None] - rows.seconds) / BLUR_SECONDS) ** 2) / 2)
    target *= clip.used[:, None, None] & (odds.places > boundaries.NOWHERE / 2)
    places = -(target * odds.places).sum(-1) / (target.sum(-1) + 0.01)
    present = optax.sigmoid_binary_cross_entropy(odds.present, jnp.nan_to_num(clip.present))
    present *= clip.used[:, None] & jnp.isfinite(clip.present)
    totals = jnp.stack([(places @ WORTH[0]).sum(), (present @ WORTH[1]).sum()])
    return totals * CORE_RATE / (FRAME * len(clip.features))  # for each second


@jax.jit
@partial(jax.grad, has_aux=True)
def _slope(weights: Networks, batch: Batch) -> tuple[Array, Array]:
    losses = jax.vmap(partial(_losses, weights["marks"]))(batch).mean(0)
    return losses.sum(), losses


def slope(weights: Networks, batch: Batch) -> tuple[Array, Networks]:
    return _slope(weights, batch)[::-1]


def validate(weights: Networks) -> str:
    batches = (draw({"ludb": 1}, np.random.default_rng(n), n, True) for n in range(16))
    return f"loss {np.round(np.mean([slope(weights, batch)[0] for batch in batches], 0), 3)}"


def start(rng: Rng, _: Networks) -> Networks:
    inputs, outputs = 5 * FRAME + CLUES + 1, len(WAVES) + FRAME * len(MARKS)
    levels = [(56, 3, 1, 2), (64, 3, 2, 2), (48, 3, 1, 1)]
    return {"marks": networks.new_unet(rng, inputs, outputs, 3, levels)}


FIRST = {"ludb": 85, "atrial": 10, "mitdb": 5}
SECOND = {"ludb": 56, "atrial": 7, "ptbxl": 13, "chapman": 14, "mitdb": 4, "qtdb": 6}
COURSES = (
    Course(start, partial(draw, FIRST), slope, validate, 3_000, 4e-3, uses=2),
    Course(go_on, partial(draw, SECOND), slope, validate, 7_000, 2.5e-3, uses=2),
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m training.boundaries", description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("checkpoints"), help="for checkpoints")
    parser.add_argument("--seed", type=int, default=0)
    options, trained = parser.parse_args(), Networks()
    sources.leftovers()
    for number, course in enumerate(COURSES, 1):
        course.draw(
            np.random.default_rng(0), 0
        )  # labels the records, before two threads both would
        checkpoint = options.work / f"boundaries-{number}.pickle"
        trained = descent.train(course, trained, checkpoint, options.seed)
        descent.save(trained, Path(learned.__file__).with_name("boundaries.npz"))
        learned.shipped.cache_clear()
        jax.clear_caches()


if __name__ == "__main__":
    main()
