"""Small waves planted in clean ECG, so that fitting the default to a noise does not erase them.

They look like noise, and cost next to nothing in a squared error. So losing more of them than
before is charged for.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

KINDS = ("atrial waves", "lone P waves", "changes from beat to beat")
# Of a wave. Noise moves each share both ways, so keeping more counts too. With a higher limit the
# fit keeps noise to earn it.
MAX_EARNED = 0.2


def random_waves(
    rng: np.random.Generator,
    kind: int,
    clean: Float[np.ndarray, "leads n"],
    peaks: Int[np.ndarray, " slots"],
    fs: float,
) -> Float[np.ndarray, "leads n"]:
    """The waves of `KINDS[kind]`, and zero for any other number."""
    time, beats = np.arange(clean.shape[-1]) / fs, peaks[peaks >= 0] / fs
    end = time[np.isfinite(clean).any(0)].max(initial=0)

    def bumps(centres: np.ndarray, width: float, heights: np.ndarray) -> np.ndarray:
        return heights @ np.exp(-np.minimum(((time - centres[:, None]) / width) ** 2, 60) / 2)

    if kind == 0:  # from steady flutter to wandering fibrillation
        knots = np.arange(0, time[-1] + 1, 0.5)
        wobble = rng.normal(0, 0.15 * rng.random() ** 2, knots.size)
        hertz = rng.uniform(4, 8.5) * np.exp(np.interp(time, knots, wobble))
        wave = rng.uniform(0.12, 0.5) * np.sin(2 * np.pi * (np.cumsum(hertz) / fs + rng.random()))
    elif kind == 1:
        centres = rng.uniform(0, end, 1 + rng.poisson(end / 5))
        wave = bumps(centres, rng.uniform(0.016, 0.03), rng.uniform(0.4, 1.2, centres.size))
    elif kind == 2:  # of the ST segment or the T wave, by turns or at random
        turns = (
            (-1.0) ** np.arange(beats.size) if rng.random() < 0.5 else rng.normal(size=beats.size)
        )
        wave = bumps(beats + rng.uniform(0.1, 0.32), rng.uniform(0.025, 0.06), 0.25 * turns)
    else:
        return np.zeros_like(clean)
    size = np.ma.masked_invalid(clean).std(-1, keepdims=True).filled(0) * rng.choice([-1, 1])
    return (size * (wave - wave.mean()) * np.isfinite(clean)).astype(clean.dtype)


def share(
    wave: Float[Array | np.ndarray, "*rows n"], change: Float[Array, "*rows n"]
) -> Float[Array, "*rows"]:
    """How much of the wave a change holds. Of an error, that is minus the share that was lost."""
    energy = (wave**2).sum(-1)
    return (wave * jnp.where(wave != 0, change, 0)).sum(-1) / jnp.where(energy > 0, energy, 1)


def lost(now: Float[Array, "*rows"], before: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """What is charged for, of a whole wave, from the `share` of two errors."""
    return jnp.maximum(before - now, -MAX_EARNED)
