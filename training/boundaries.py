"""Training the networks of `delineate`.

For each beat, they predict its marks (the positions of its waves' onsets, peaks and ends), whether
P, QRS and T are present, and whether it is odd, that is, abnormal in shape for its record. They
learn from clips, each a few seconds of one lead. A clip is cut from a record, or assembled from a
record's reshaped cardiac cycles. A pool holds the labelled records by database, and `earlier` holds
the trained weights of the detector and the denoiser.

Only the database LUDB has marks on every wave. So a short run, mainly on LUDB, first trains a
labeller. It marks the other databases with all their leads at once, and is then thrown away. The
shipped networks learn from LUDB and those model-labelled records, starting from random weights.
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

# The shapes that batches cycle through: (sampling rate in Hz, seconds in a clip, number of clips).
SHAPES = ((250, 10, 24), (500, 10, 24), (250, 10, 24), (100, 10, 24))
SHAPES += ((250, 10, 24), (500, 10, 24), (250, 30, 9))
# The most attempts to assemble a clip before a recorded one is used instead. The barely trained
# labeller of a `--trial` run may mark no complete cycle.
MAX_TRIES = 100
BLUR_SECONDS = 0.006  # the standard deviation of the Gaussian target around a mark
# The loss weights of each mark's position, of each wave's presence, and of whether a beat is odd.
MARK_WEIGHTS, WAVE_WEIGHTS, KIND_WEIGHT = (
    np.array([1, 0.3, 1, 1, 1, 0.3, 0.5, 1]),
    np.array([5, 1, 2]),
    2,
)
# For P, QRS and T, the factor on the presence loss if the wave is absent.
INVENTED = np.array([3, 1, 1])

Pool = dict[str, list[labels.Labelled]]
# The sampling weights of the databases: here for the labeller, and below for the shipped networks.
# "assembled X" gives clips that are assembled from the cycles of database X, and "atrial" stands
# for the records in atrial fibrillation or flutter.
LABELLER_WEIGHTS = {"ludb": 70, "assembled ludb": 15, "atrial": 8, "mitdb": 7}
DATABASE_WEIGHTS = {
    "ludb": 34,
    "atrial": 19,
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
# The sampling weights of the databases that supply the ventricular beats of assembled clips.
DONOR_WEIGHTS = {"ludb": 5, "mitdb": 4, "qtdb": 1}


class Batch(NamedTuple):
    """The networks' inputs, and the labels of each detected beat, which are NaN if unknown."""

    inputs: boundaries.Inputs
    position: Float[Array, "clips slots"]  # the detected beats, in samples at the core rate
    used: Bool[Array, "clips slots"]  # whether the slot holds a beat
    marks: Float[Array, "clips slots marks"]
    present: Float[Array, "clips slots waves"]
    odd: Float[Array, "clips slots"]


@stage
def _inputs(
    model: Fit, noisy: Array, position: Array, *, denoiser: Networks, grid: Grid
) -> boundaries.Inputs:
    """Denoise a one-lead clip, and return the networks' inputs for beats at `position`."""
    leads = filter_each_lead(denoiser, model.fitted, window_of(model.observed, noisy), grid)
    rows = boundaries.rows_of(position, model.observed.beats.used)
    return jax.tree.map(lambda x: x[0], delineation.inputs(leads, rows, grid))


def _clip(
    rng: Rng, pool: Pool, databases: dict[str, int], seconds: int, fs: int
) -> tuple[Clip, bool]:
    """Return a random clip from one of `databases`, and whether all its beats are labelled."""

    def any_of(database: str) -> labels.Labelled:
        # Pick a record in proportion to the square root of its number of leads, which are partly
        # redundant.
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
    """Return `marks`, `present` and `odd` for the detected beats at `position`, in samples.

    Each detection gets the labels of the nearest labelled beat, or NaN if none is near. If the clip
    is `complete` (all its beats are labelled), an unmatched detection between the first and the
    last beat is false, and is labelled as having no QRS.
    """
    beats = np.append(clip.beats, np.inf)
    nearest = np.abs(position[:, None] - beats).argmin(-1)
    nearest[np.abs(position - beats[nearest]) > labels.SAME_BEAT_SECONDS * fs] = -1
    marks, present, odd = (np.insert(x, len(x), np.nan, 0)[nearest] for x in clip[2:])
    if complete:
        present[(nearest < 0) & (position > beats[0]) & (position < beats[-2]), labels.QRS] = 0
    return [marks, present, odd]


def draw(earlier: Earlier, pool: Pool, databases: dict[str, int], rng: Rng, index: int) -> Batch:
    """Return the random batch with this index. `databases` holds the sampling weights."""
    fs, seconds, count = SHAPES[index % len(SHAPES)]
    if seconds > 10:  # leave out the databases whose records mostly last only 10 s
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
    # Shift all the beats of some clips a little, since in use their positions may come from another
    # lead.
    moved = rng.normal(0, 0.015 * fs, (count, 1)) * (rng.random((count, 1)) < 0.4)
    position = np.float32((position + moved) / grid.stride)
    inputs = _inputs(model, rows, position, denoiser=earlier["bank"], grid=grid)
    return Batch(inputs, position, used, marks / grid.stride, present, odd)


def _losses(networks: Networks, clip: Batch) -> Float[Array, " 3"]:
    """Return one clip's cross-entropies for the marks, the waves' presence and odd beats.

    Each is weighted, summed over the beats, and divided by the clip's duration in seconds.
    """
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
    return by_beat @ clip.used * CORE_RATE / (FRAME * len(clip.inputs.features))


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    return jax.vmap(partial(_losses, weights))(batch).mean(0)


def validator(earlier: Earlier) -> Callable[[Networks], str]:
    """Return a function that reports the networks' losses on three sets of held-out clips."""

    @cache
    def batches(name: str) -> list[Batch]:
        drawn = partial(draw, earlier, labels.pool(held_out=True), {name: 1})
        return [drawn(np.random.default_rng(n), n % 4) for n in range(12)]

    def loss(weights: Networks, name: str) -> np.ndarray:
        return np.mean([gradient(weights, batch)[0] for batch in batches(name)], 0, float).round(3)

    names = "ludb", "assembled ludb", "mitdb"
    return lambda weights: ", ".join(f"{name} {loss(weights, name)}" for name in names)


def start(rng: Rng) -> Networks:
    """Return random initial weights for "marks", a U-Net, and "kinds", which finds odd beats."""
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
    """Return a record's R peaks and each lead's marks, from `delineate` run with these weights."""
    job, shared = waves.prepare(leads, fs, {"lead_axis": 0}), Shared(None, weights)
    delineate = tiled(delineation.delineate, job.plan.load)
    outputs = delineate(job.signals, None, plan=job.plan, shared=shared)
    found = waves.joined(job, *jax.device_get(outputs)).waves
    marked = waves.is_marked(found.kind)
    marks = np.stack([getattr(found, name)[:, marked] for name in MARKS], -1)
    return np.int64(waves.r_peaks(found)[marked]), marks


def train(run: Callable[..., Networks], earlier: Earlier) -> Networks:
    """Train the labeller, mark the other databases with it, then train and return the networks.

    `run` carries out a `TrainingRun` and returns its weights.
    """

    def on(pool: Pool, databases: dict[str, int], steps: int) -> TrainingRun:
        drawn = partial(draw, earlier, pool, databases)
        return TrainingRun(start, drawn, gradient, validator(earlier), steps, 4e-3, DECAY, uses=3)

    labeller = run(on(labels.pool(), LABELLER_WEIGHTS, 3_000), "labeller")
    marked = labels.pool(partial(marked_by, earlier | {"boundaries": labeller}))
    # If the labeller of a `--trial` run finds no beat in a database, use its records without marks.
    pool = {name: marked[name] or unmarked for name, unmarked in labels.pool().items()}
    return run(on(pool, DATABASE_WEIGHTS, 16_000))
