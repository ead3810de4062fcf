"""Train the two networks of `bank`, end to end: python -m benchmarks.training.bank"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import fft

from benchmarks.training import corpus, networks
from ecgjax import arguments
from ecgjax.conditioning.bands import CORE_BANDS, UPPER_BANDS
from ecgjax.filters.bank import PATCH, Params
from ecgjax.methods import bank, pipeline

STEPS = 9000
SHAPES = ((128, 30, 8), (360, 10, 16), (128, 30, 8), (360, 30, 6))  # rate, seconds, clips
ABNORMAL_WEIGHT = 4
ENOUGH = 10**-4.2  # an error this far below the signal counts as none
NEUTRAL = Params("bank", 1.0, 1.0, 1.0, 1.0)


def loss(grid, weights, batch):
    def one(model, noisy, clean, emphasis):
        window = pipeline.window_of(model.observed, noisy)
        signal, variance = bank.estimate(weights, NEUTRAL, model.fitted, window, grid)
        valid = window.valid[0]
        error = jnp.where(valid, signal[0] - clean / model.observed.scale[0], 0)
        error = jnp.where(valid, error - error.sum() / valid.sum(), 0)
        # Where there is no heart, silence is not worth more than 20 dB.
        floor = jnp.where(clean.any(), ENOUGH * jnp.var(clean / model.observed.scale[0]), 0.01)
        decibels = 10 * jnp.log10(emphasis @ error**2 / (emphasis @ valid) + floor)
        squares = lax.stop_gradient(error**2 + floor / 10)
        honesty = jnp.mean(jnp.log(variance[0]) + squares / variance[0], where=valid)
        return decibels + 0.3 * honesty

    return jax.vmap(one)(*batch).mean()


def at_lower_rate(rng, clip, fs):
    """As if it had been sampled more slowly, which leaves the upper bands empty."""
    if rng.random() > 0.25:
        return clip
    kept = fft.rfftfreq(clip.clean.size, 1 / fs) < rng.choice([25, 50, 50, 100, 125, 125, 125])
    noisy, clean = (fft.irfft(fft.rfft(np.nan_to_num(x)) * kept) for x in clip[:2])
    return clip._replace(noisy=noisy + 0 * clip.noisy, clean=clean)


def emphasis(clip, fs):
    weight = np.ones(clip.clean.size)
    for beat in clip.abnormal:
        weight[max(int(beat - 0.15 * fs), 0) : int(beat + 0.3 * fs)] = ABNORMAL_WEIGHT
    return weight


def batches(rng):
    pool, losses = corpus.sources(), {}
    for fs, seconds, count in itertools.cycle(SHAPES):
        clips = [corpus.noisy_clip(rng, pool, seconds, fs, lowest_snr=-7) for _ in range(count)]
        clips = [at_lower_rate(rng, clip, fs) for clip in clips]
        job = arguments.prepare(np.array([clip.noisy for clip in clips]), fs, "bank", {})
        model = pipeline.fit(job.plan, None, (job.signals, None))
        targets = np.array([[clip.clean, emphasis(clip, fs)] for clip in clips]).swapaxes(0, 1)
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
    rng = np.random.default_rng(0)
    networks.train("bank", start(rng), batches(rng), STEPS, rate=6e-3)


if __name__ == "__main__":
    main()
