"""Training the networks of `delineate`.

Only LUDB has marks on every wave. So a short run on it makes a labeller, which marks the other
databases with all their leads at once and is then thrown away. The shipped networks learn from
both, in one run from a random start.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from ecgjax.api.measuring import waves
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.compiling import stage
from ecgjax.execution.tiles import tiled
from ecgjax.methods.bank import CONTEXT_FEATURES, filter_each_lead
from ecgjax.model import boundaries
from ecgjax.model.boundaries import MARKS
from ecgjax.pipeline import delineation
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import window_of
from ecgjax.pipeline.plan import Shared
from training import bank, labels, marked_clips, networks
from training.labels import Clip
from training.loop import Earlier, Networks, TrainingRun, gradient_of
from training.sources import TWELVE_LEADS
from training.waves import Rng, pick

SHAPES = ((250, 10, 24), (500, 10, 24), (250, 10, 24), (100, 10, 24))  # Hz, seconds, clips
SHAPES += ((250, 10, 24), (500, 10, 24), (250, 30, 9))
MAX_TRIES = 100  # at finding cycles with marks; a trial's labeller may give none
BLUR_SECONDS = 0.006  # the standard deviation of the Gaussian target around a mark
# The loss weights of each mark's position, of each wave's presence, and of a beat's kind.
MARK_WEIGHTS, WAVE_WEIGHTS, KIND_WEIGHT = (
    np.array([1, 0.3, 1, 1, 1, 0.3, 0.5, 1]),
    np.array([5, 1, 2]),
    2,
)
INVENTED = np.array([2, 1, 1])  # the factor on the presence loss where a wave is absent

Pool = dict[str, list[labels.Labelled]]
# How often a clip comes from each database, and whether it is assembled from that record's cycles.
LABELLER_WEIGHTS = {"ludb": 70, "assembled ludb": 15, "atrial": 8, "mitdb": 7}
DATABASE_WEIGHTS = {
    "ludb": 34,
    "atrial": 17,
    "ptbxl": 6,
    "chapman": 7,
    "mitdb": 9,
    "qtdb": 4,
    "cudb": 2,
}
DATABASE_WEIGHTS |= {
    "assembled ludb": 19,
    "assembled ptbxl": 3,
    "assembled chapman": 3,
    "assembled qtdb": 2,
}
DATABASE_WEIGHTS |= {"assembled mitdb": 1, "assembled atrial": 5}
DECAY = 0.1  # the weight decay, which is large because few records have marks
DONOR_WEIGHTS = {"ludb": 5, "mitdb": 4, "qtdb": 1}  # the sources of inserted ventricular beats


class Batch(NamedTuple):
    inputs: boundaries.Inputs
    position: Float[Array, "clips slots"]  # the detected beats, in samples at the core rate
    used: Bool[Array, "clips slots"]
    marks: Float[Array, "clips slots marks"]
    present: Float[Array, "clips slots waves"]
    odd: Float[Array, "clips slots"]


@stage
def _inputs(
    model: Fit, noisy: Array, position: Array, *, denoiser: Networks, grid: Grid
) -> boundaries.Inputs:
    leads = filter_each_lead(denoiser, model.fitted, window_of(model.observed, noisy), grid)
    rows = boundaries.rows_of(position, model.observed.beats.used)
    return jax.tree.map(lambda x: x[0], delineation.inputs(leads, rows, grid))


def _clip(
    rng: Rng, pool: Pool, databases: dict[str, int], seconds: int, fs: int
) -> tuple[Clip, bool]:
    """A clip, and whether all its beats are labelled."""

    def any_of(database: str) -> labels.Labelled:
        # A record's leads are partly redundant, so it is weighted by the root of their number.
        weight = np.sqrt([len(record.leads) for record in pool[database]])
        return pool[database][rng.choice(weight.size, p=weight / weight.sum())]

    *assembled, database = pick(rng, databases).split()
    for _ in range(MAX_TRIES if assembled else 0):
        record, donor = any_of(database), any_of(pick(rng, DONOR_WEIGHTS))
        if made := marked_clips.assembled(rng, record, donor, seconds, fs):
            return made, True
    record = any_of(database)
    return marked_clips.recorded(rng, record, seconds, fs), record.complete


def _of_detected(clip: Clip, complete: bool, position: np.ndarray, fs: float) -> list[np.ndarray]:
    """Match labels to the detected beats. In a fully labelled clip, the rest are false beats."""
    beats = np.append(clip.beats, np.inf)
    nearest = np.abs(position[:, None] - beats).argmin(-1)
    nearest[np.abs(position - beats[nearest]) > labels.SAME_BEAT_SECONDS * fs] = -1
    marks, present, odd = (np.insert(x, len(x), np.nan, 0)[nearest] for x in clip[2:])
    if complete:
        present[(nearest < 0) & (position > beats[0]) & (position < beats[-2]), labels.QRS] = 0
    return [marks, present, odd]


def draw(earlier: Earlier, pool: Pool, databases: dict[str, int], rng: Rng, index: int) -> Batch:
    fs, seconds, count = SHAPES[index % len(SHAPES)]
    if seconds > 10:  # the other records are too short
        databases = {
            name: n
            for name, n in databases.items()
            if name not in ("ludb", "atrial", *TWELVE_LEADS)
        }
    clips, complete = zip(
        *(_clip(rng, pool, databases, seconds, fs) for _ in range(count)), strict=True
    )
    grid, model, rows = bank.fitted(np.array([clip.samples for clip in clips]), fs, earlier)
    position, used = np.asarray(model.observed.beats.position), model.observed.beats.used
    found = map(partial(_of_detected, fs=fs), clips, complete, position)
    marks, present, odd = (np.float32(x) for x in zip(*found, strict=True))
    # A beat's position may come from another lead, so it is jittered within the QRS.
    moved = rng.normal(0, 0.015 * fs, (count, 1)) * (rng.random((count, 1)) < 0.4)
    position = np.float32((position + moved) / grid.stride)
    inputs = _inputs(model, rows, position, denoiser=earlier["bank"], grid=grid)
    return Batch(inputs, position, used, marks / grid.stride, present, odd)


def _losses(networks: Networks, clip: Batch) -> Float[Array, " 3"]:
    rows = boundaries.rows_of(clip.position, clip.used)
    odds = boundaries.predict(networks, clip.inputs, rows)
    seconds = jnp.nan_to_num(clip.marks - jnp.round(rows.position[:, None]), nan=1e3) / CORE_RATE
    target = jnp.exp(-(((seconds[..., None] - rows.seconds) / BLUR_SECONDS) ** 2) / 2)
    target *= odds.places > boundaries.MASKED_SCORE / 2
    places = -(target * odds.places).sum(-1) / (target.sum(-1) + 0.01)
    present, odd = (
        optax.sigmoid_binary_cross_entropy(log_odds, jnp.nan_to_num(label)) * jnp.isfinite(label)
        for log_odds, label in ((odds.present, clip.present), (odds.odd, clip.odd))
    )
    present *= jnp.where(clip.present == 0, INVENTED, 1)
    by_beat = jnp.stack([places @ MARK_WEIGHTS, present @ WAVE_WEIGHTS, KIND_WEIGHT * odd])
    return by_beat @ clip.used * CORE_RATE / (FRAME * len(clip.inputs.features))  # per second


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    return jax.vmap(partial(_losses, weights))(batch).mean(0)


def validator(earlier: Earlier) -> Callable[[Networks], str]:
    @cache
    def batches(name: str) -> list[Batch]:
        drawn = partial(draw, earlier, labels.pool(held_out=True), {name: 1})
        return [drawn(np.random.default_rng(n), n % 4) for n in range(12)]

    def loss(weights: Networks, name: str) -> np.ndarray:
        return np.mean([gradient(weights, batch)[0] for batch in batches(name)], 0, float).round(3)

    names = "ludb", "assembled ludb", "mitdb"
    return lambda weights: ", ".join(f"{name} {loss(weights, name)}" for name in names)


def start(rng: Rng) -> Networks:
    inputs, outputs = (
        5 * FRAME + CONTEXT_FEATURES + 1,
        boundaries.BEAT_FEATURES + FRAME * len(MARKS),
    )
    levels = [(56, 3, 1, 2), (64, 3, 2, 2), (48, 3, 1, 1)]
    own, width = 16, 32
    sizes = {"own": (2 * (boundaries.BEAT_FEATURES + 5), own), "vote": (own, 1)}
    sizes |= {"beat": (own + 6, width), "usual": (own + 6, width)}
    sizes |= {"hidden": (width, width), "head": (width, 1)}
    kinds: dict[str, np.ndarray] = {}
    for name, size in sizes.items():
        kinds |= networks.new_layer(rng, name, *size, 0.7)
    return {"marks": networks.new_unet(rng, inputs, outputs, 3, levels), "kinds": kinds}


def marked_by(weights: Earlier, leads: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """A `labels.Marker`: `delineate` with these weights in place of the shipped ones."""
    job, shared = waves.prepare(leads, fs, {"lead_axis": 0}), Shared(None, weights)
    delineate = tiled(delineation.delineate, job.plan.load)
    outputs = delineate(job.signals, None, plan=job.plan, shared=shared)
    found = waves.joined(job, *jax.device_get(outputs)).waves
    marked = waves.is_marked(found.kind)
    marks = np.stack([getattr(found, name)[:, marked] for name in MARKS], -1)
    return np.int64(waves.r_peaks(found)[marked]), marks


def train(run: Callable[..., Networks], earlier: Earlier) -> Networks:
    def on(pool: Pool, databases: dict[str, int], steps: int) -> TrainingRun:
        drawn = partial(draw, earlier, pool, databases)
        return TrainingRun(start, drawn, gradient, validator(earlier), steps, 4e-3, DECAY, uses=3)

    labeller = run(on(labels.pool(), LABELLER_WEIGHTS, 3_000), "labeller")
    marked = labels.pool(partial(marked_by, earlier | {"boundaries": labeller}))
    # A trial's labeller may find no beat in a whole database.
    pool = {name: marked[name] or unmarked for name, unmarked in labels.pool().items()}
    return run(on(pool, DATABASE_WEIGHTS, 16_000))
