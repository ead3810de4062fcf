"""Train the beat detector's two networks: python -m benchmarks.training.detector"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.training import corpus, networks
from ecgjax.beats.evidence import weigh
from ecgjax.conditioning.baseline import condition
from ecgjax.conditioning.grid import CORE_RATE, Grid

STEPS = 7000
GRID = Grid(14 * CORE_RATE, CORE_RATE)


def loss(weights, batch):
    def one(noisy, target):
        lead = condition(noisy, GRID)
        evidence = weigh(weights, lead.spectrum, lead.valid, GRID)
        both = jnp.stack([evidence.first_look, evidence.log_odds])[:, : GRID.length]
        errors = optax.sigmoid_binary_cross_entropy(both, target) * lead.valid
        return 100 * jnp.array([0.3, 1.0]) @ errors.mean(-1)

    return jax.vmap(one)(*batch).mean()


def batches(rng):
    pool = corpus.sources(labelled=True)
    while True:
        clips = [corpus.noisy_clip(rng, pool, 14, CORE_RATE, lowest_snr=-9) for _ in range(24)]
        # Wide enough to forgive a label that was placed on another lead.
        bumps = [(np.arange(GRID.length) - clip.beats[:, None]) / 2.5 for clip in clips]
        targets = [np.exp(-np.min(bump**2, axis=0, initial=99) / 2) for bump in bumps]
        yield loss, (np.array([clip.noisy for clip in clips]), np.array(targets))


def main():
    rng = np.random.default_rng(0)
    start = {
        "first": networks.new_unet(rng, 17, 8, 3, [(32, 3, 0, 1), (32, 5, 1, 0)]),
        "second": networks.new_unet(rng, 33, 8, 3, [(32, 3, 1, 1), (32, 5, 2, 2)]),
    }
    for weights in start.values():
        weights["head.bias"] -= 3
    networks.train("detector", start, batches(rng), STEPS, rate=6e-3)


if __name__ == "__main__":
    main()
