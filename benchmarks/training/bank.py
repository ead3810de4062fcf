"""Train the two networks of `bank`, end to end: python -m benchmarks.training.bank

With --resume SEED it goes on from the shipped weights, and keeps the mean of the old and the new.
"""

import itertools
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import fft, signal

from benchmarks.training import corpus, networks
from ecgjax import arguments, learned
from ecgjax.conditioning.bands import CORE_BANDS, UPPER_BANDS
from ecgjax.filters.bank import PATCH, Params
from ecgjax.methods import bank, pipeline

STEPS, RATE = (2000, 2e-3) if "--resume" in sys.argv else (7000, 4e-3)
SHAPES = ((128, 30, 8), (360, 10, 16), (250, 30, 8), (360, 30, 6))  # rate, seconds, clips
ABNORMAL_WEIGHT = 6
MOST_BEATS = 64  # of a clip, that are checked one by one
UNTOUCHED = 30  # dB; a larger error, if it is also more than the noise, costs four times as much
ENOUGH = 10**-4.2  # an error this far below the signal counts as none
NEUTRAL = Params("bank", 1.0, 1.0, 1.0, 1.0)


def loss(grid, weights, batch):
    def one(model, noisy, clean, emphasis, snr, where, probes):
        window, scale = pipeline.window_of(model.observed, noisy), model.observed.scale[0]
        output, variance = bank.estimate(weights, NEUTRAL, model.fitted, window, grid)
        valid = window.valid[0]
        error = jnp.where(valid, scale * output[0] - clean, 0)
        error = jnp.where(valid, error - error.sum() / valid.sum(), 0)
        # Clean clips have a power of one. Where there is no heart, silence is worth 20 dB.
        floor = jnp.where(clean.any(), ENOUGH, 0.01 * scale**2)
        decibels = 10 * jnp.log10(emphasis @ error**2 / (emphasis @ valid) + floor)
        # What a clip loses of its own baseline wander is no harm.
        lag = round(0.05 * grid.fs)
        change = 10 * jnp.log10(jnp.mean((error[lag:] - error[:-lag]) ** 2) / 2 + floor)
        harm = 3 * jax.nn.softplus(change + jnp.minimum(snr + 1, UNTOUCHED)) * (snr > 15)
        erasure = 12 * jnp.sum(jnp.clip((error[where] * probes).sum(-1) - 0.2, 0, 0.8) ** 2)
        squares = lax.stop_gradient(error**2 + floor / 10) / scale**2
        honesty = jnp.mean(jnp.log(variance[0]) + squares / variance[0], where=valid)
        return decibels + harm + erasure + 0.3 * honesty

    return jax.vmap(one)(*batch).mean()


def at_lower_rate(rng, clip, fs):
    """As if it had been sampled more slowly, which leaves the upper bands empty."""
    if rng.random() > 0.3:
        return clip
    kept = fft.rfftfreq(clip.clean.size, 1 / fs) < rng.choice([25, 25, 32, 50, 50, 100, 125, 125])
    noisy, clean = (fft.irfft(fft.rfft(np.nan_to_num(x)) * kept) for x in clip[:2])
    return clip._replace(noisy=noisy + 0 * clip.noisy, clean=clean)


def emphasis(clip, fs):
    weight = np.ones(clip.clean.size)
    for beat in clip.abnormal:
        weight[max(int(beat - 0.15 * fs), 0) : int(beat + 0.3 * fs)] = ABNORMAL_WEIGHT
    return weight


def qrs_probes(clip, fs):
    """Where each QRS is, and the weights that read how much of it an error takes away."""
    reach = round(0.06 * fs)
    beats = np.resize(np.r_[clip.beats, np.zeros(MOST_BEATS)], MOST_BEATS).astype(int)
    where = np.clip(beats[:, None] + np.arange(-reach, reach), 0, clip.clean.size - 1)
    shapes = signal.detrend(clip.clean[where]) * (beats > 0)[:, None] * (clip.snr > 4)
    return where, -shapes / ((shapes**2).sum(-1, keepdims=True) + 0.02 * reach)


def batches(rng):
    pool, losses = corpus.sources(), {}
    for fs, seconds, count in itertools.cycle(SHAPES):
        clips = [corpus.noisy_clip(rng, pool, seconds, fs, lowest_snr=-7) for _ in range(count)]
        clips = [at_lower_rate(rng, clip, fs) for clip in clips]
        job = arguments.prepare(np.array([clip.noisy for clip in clips]), fs, "bank", {})
        model = pipeline.fit(job.plan, None, (job.signals, None))
        targets = [(c.clean, emphasis(c, fs), c.snr, *qrs_probes(c, fs)) for c in clips]
        targets = map(np.array, zip(*targets, strict=True))
        grid = job.plan.grid
        yield losses.setdefault(grid, partial(loss, grid)), (model, job.signals, *targets)


def start(rng):
    inputs, outputs = 3 * CORE_BANDS + UPPER_BANDS + 12, 2 * CORE_BANDS + UPPER_BANDS + 1
    levels = [(48, 3, 1, 2), (48, 3, 2, 2), (48, 3, 1, 1)]
    gains = networks.new_unet(rng, PATCH * inputs, PATCH * outputs, 1, levels)
    gains["head.bias"] += np.tile(
        [*[0] * (outputs - CORE_BANDS - 1), *[0.7] * CORE_BANDS, -0.7], PATCH
    )
    pairs = networks.new_layer(rng, "taker", 17, 12, 0.5) | networks.new_layer(
        rng, "giver", 17, 12, 0.5
    )
    pairs["pairs"] = networks.new_layer(rng, "pairs", 13, 12)["pairs"]
    pairs["score"] = networks.new_layer(rng, "score", 12, 4, 0.2)["score"]
    return {"gains": gains, "pairs": pairs}


def main():
    rng = np.random.default_rng(int(sys.argv[-1]) if "--resume" in sys.argv else 0)
    weights = learned.shipped("bank") if "--resume" in sys.argv else start(rng)
    trained = networks.train("bank", weights, batches(rng), STEPS, RATE)
    if "--resume" in sys.argv:
        networks.save("bank", jax.tree.map(lambda old, new: (old + new) / 2, weights, trained))


if __name__ == "__main__":
    main()
