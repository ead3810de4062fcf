"""The network of the update across leads, trained on twelve leads with noise at the electrodes.

The update is linear in each band, so a clip's loss follows from the mean products of its estimates,
of what was removed, of their errors and of a planted sign. A batch holds only those.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.api import jobs
from ecgjax.conditioning.bands import CORE_EDGE, responses
from ecgjax.conditioning.grid import FRAME, Grid
from ecgjax.evaluation.electrodes import lead_matrix
from ecgjax.execution.compiling import stage
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.methods import bank
from ecgjax.model import across_leads
from ecgjax.pipeline import filtering
from ecgjax.pipeline.observing import window_of
from training import hearts, networks, noises, signs
from training.descent import Course, Networks, gradient_of
from training.sources import MIXTURES, Source, sources
from training.waves import Rng, log_uniform, pick, stretch

NAMES = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
INDEPENDENT, MATRIX = [0, 1, *range(6, 12)], lead_matrix(NAMES)  # its limb electrodes come first
RATES, SECONDS, CLIPS = (500, 200), 10, 16
ENTRIES = {"one chest": 3, "one limb": 4, "a few": 2, "all": 5, "each lead": 2, "nowhere": 2.5}
NOISES = {"leftover": 25, "em": 14, "ma": 12, "motion": 16, "hiss": 14, "shots": 7, "shaped": 8}
NOISES |= {"periodic": 4, "jolts": 12}
SIGN_WORTH = 4  # dB, for the loss of a whole sign
ENOUGH = 10**-4.2  # an error this far below the signal counts as none
WIDTH = 24


class Batch(NamedTuple):
    moments: Float[Array, "clips bands rows rows"]  # of estimates, removed, errors and signs
    variance: Float[Array, "clips leads"]  # of each lead's error, as the gains' network has it
    size: Float[Array, "clips leads"]  # the unit of each lead


@cache
def _quiet_records(held_out: bool) -> list[Source]:
    def hiss(source: Source) -> float:
        return np.log(source.hiss[:12].max(-1) / source.power[:12].mean(-1) + 1e-9).mean()

    found = [x for name in ("ptbxl", "chapman") for x in sources(held_out)[name]]
    whole = [x for x in found if len(x.clean) == len(NAMES) + MIXTURES]
    return sorted(whole, key=hiss)[: len(whole) // 2]


def _clip(rng: Rng, fs: int, held_out: bool) -> np.ndarray:
    """Noisy leads, clean ones, and the sign that is among those."""
    pool, length = _quiet_records(held_out), fs * SECONDS
    source = pool[rng.integers(len(pool))]
    recorded, step = stretch(
        source.clean[INDEPENDENT], 0, length, 500 / fs * rng.uniform(0.8, 0.98)
    )
    # As if the electrodes sat a little elsewhere.
    recorded += rng.normal(0, 0.12, (8, 8)) * (rng.random((8, 8)) < 0.3) @ recorded
    recorded /= np.sqrt(recorded.var(-1).mean())
    beats = source.record.beats / step
    beats = beats[beats < length - 1]
    heart = hearts.Heart(fs, recorded[rng.integers(8)], 0 * recorded[0], beats, beats < 0)
    reach = rng.normal(0, 0.7, 8) * (rng.permutation(8) < rng.choice([1, 2, 4, 8]))
    sign = np.outer(reach, signs.any_sign(rng, heart) * (rng.random() < 0.6))
    clean, sign = MATRIX @ np.linalg.pinv(MATRIX[INDEPENDENT]) @ [recorded + sign, sign]

    noisy = clean + _noise(rng, length, fs) * log_uniform(rng, 0.15, 1.6)
    if rng.random() < 0.3:  # a recorder with fewer leads
        noisy[rng.permutation(12)[rng.integers(2, 9) :]] = np.nan
    return np.float32([noisy, clean, sign])


def _noise(rng: Rng, length: int, fs: int) -> Float[np.ndarray, "leads n"]:
    entry, electrodes = pick(rng, ENTRIES), np.eye(MATRIX.shape[1])
    sizes = {
        "one chest": electrodes[rng.integers(3, 9)],
        "one limb": electrodes[rng.integers(3)],
        "a few": rng.uniform(0.3, 0.8, 9) * (rng.permutation(9) < 3),
        "all": 0.35 * rng.lognormal(0, rng.uniform(0.2, 0.9), 9),
        "each lead": 0.45 * rng.lognormal(0, 0.3, 12),
        "nowhere": np.zeros(9),
    }[entry]
    odds = {pick(rng, NOISES): 1} if rng.random() < 0.75 else NOISES
    rows = np.zeros((sizes.size, length))
    for at in np.flatnonzero(sizes):
        rows[at] = sizes[at] * noises.any_noise(rng, length, fs, odds, varied=True)
    return rows if entry == "each lead" else MATRIX @ rows


@stage
def _moments(
    model: filtering.Fit, noisy: Array, truth: Array, *, weights: Networks, grid: Grid
) -> Batch:
    window = window_of(model.observed, noisy)
    leads, removed, present = bank.apart(bank.gains.NEUTRAL, weights, model.fitted, window, grid)
    together, size = across_leads.where_together(present), model.observed.scale * model.fitted.size
    mask, below = jnp.repeat(together, FRAME, -1), responses(grid.core_hertz, CORE_EDGE)[0]
    size = jnp.where(together.any(-1), size, 1)
    clean, sign = jax.vmap(jax.vmap(grid.to_core))(rfft(truth / size[:, None], grid.size)) * below
    rows = mask * irfft(jnp.stack([leads.core, removed, leads.core - clean, sign]))
    offset = rows[2].sum(-1, keepdims=True) / (mask.sum(-1, keepdims=True) + 1)
    rows = rows.at[2].add(-offset * mask).reshape(-1, grid.core)
    variance = jnp.sum(leads.variance, -1, where=together) / jnp.maximum(together.sum(-1), 1)
    return Batch(across_leads.moments(rfft(rows), mask.sum(-1).max(), grid), variance, size)


def draw(rng: Rng, index: int, held_out: bool = False) -> Batch:
    fs = RATES[index % len(RATES)]
    clips = np.array([_clip(rng, fs, held_out) for _ in range(CLIPS)])
    job = jobs.prepare(clips[:, 0], fs, "bank", {"lead_axis": 1})
    shared = jobs.shared_by(job.plan, None)
    model = filtering.fit(job.signals, None, plan=job.plan, shared=shared)
    return _moments(
        model, job.signals, clips[:, 1:], weights=shared.weights["bank"], grid=job.plan.grid
    )


def _losses(network: Networks, clip: Batch) -> Float[Array, " 2"]:
    """In dB: the error over that of the leads apart, and the charge for the sign."""
    count, G = len(clip.size), clip.moments
    parts, signs = slice(None, 3 * count), slice(3 * count, None)
    change = across_leads.corrections(network, G[:, : 2 * count, : 2 * count], clip.variance)
    unchanged = jnp.broadcast_to(np.eye(count), (len(G), count, count))
    error, before = (
        jnp.concatenate([x, unchanged], -1) * clip.size[:, None] for x in (change, 0 * change)
    )
    ratio = jnp.divide(
        *(jnp.sum(W @ G[:, parts, parts] * W) + count * ENOUGH for W in (error, before))
    )
    energy = jnp.einsum("bii,i->", G[:, signs, signs], clip.size**2)
    lost = -jnp.sum((error - before) * G[:, signs, parts] * clip.size[:, None]) / (energy + 1e-3)
    return jnp.stack([10 * jnp.log10(ratio), SIGN_WORTH * jnp.clip(lost, 0, 1)])


@gradient_of
def gradient(weights: Networks, batch: Batch) -> Array:
    return jax.vmap(partial(_losses, weights["leads"]))(batch).mean(0)


def validate(weights: Networks) -> str:
    losses = [gradient(weights, draw(np.random.default_rng(n), n, True))[0] for n in range(12)]
    return f"loss {np.round(np.mean(losses, 0), 3)}"


def start(rng: Rng) -> Networks:
    layers = networks.new_layer(rng, "stem", across_leads.CLUES, WIDTH)
    layers |= networks.new_layer(rng, "own", WIDTH, WIDTH, 0.7)
    layers |= networks.new_layer(rng, "all", WIDTH, WIDTH, 0.4)
    return {"leads": layers | networks.new_layer(rng, "head", WIDTH, 3, 0.1)}


COURSE = Course(start, draw, gradient, validate, steps=2_500, rate=1.2e-2, uses=6)
