"""Small waves that are added to clean ECG while the default is tuned or adapted.

Such waves resemble noise and hardly affect a squared error, so an optimiser would learn to erase
them. The loss therefore has a penalty for keeping less of them than at the start.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

KINDS = ("atrial waves", "lone P waves", "changes from beat to beat")
# Noise makes the measured share of a wave that is kept err in both directions. So keeping more than
# at the start is rewarded, up to this share of the wave. With a higher limit, the optimiser learns
# to keep noise for that reward.
MAX_REWARD = 0.2


def random_waves(
    rng: np.random.Generator,
    kind: int,
    clean: Float[np.ndarray, "leads n"],
    peaks: Int[np.ndarray, " slots"],
    fs: float,
) -> Float[np.ndarray, "leads n"]:
    """Return random waves of the kind `KINDS[kind]`, or zeros if `kind` is no index of `KINDS`."""
    time, beats = np.arange(clean.shape[-1]) / fs, peaks[peaks >= 0] / fs
    end = time[np.isfinite(clean).any(0)].max(initial=0)

    def bumps(centres: np.ndarray, width: float, heights: np.ndarray) -> np.ndarray:
        return heights @ np.exp(-np.minimum(((time - centres[:, None]) / width) ** 2, 60) / 2)

    if kind == 0:  # from steady flutter to wandering fibrillation
        knots = np.arange(0, time[-1] + 1, 0.5)
        jitter = rng.normal(0, 0.15 * rng.random() ** 2, knots.size)
        hertz = rng.uniform(4, 8.5) * np.exp(np.interp(time, knots, jitter))
        wave = rng.uniform(0.12, 0.5) * np.sin(2 * np.pi * (np.cumsum(hertz) / fs + rng.random()))
    elif kind == 1:
        centres = rng.uniform(0, end, 1 + rng.poisson(end / 5))
        wave = bumps(centres, rng.uniform(0.016, 0.03), rng.uniform(0.4, 1.2, centres.size))
    elif kind == 2:  # changes of the ST segment or the T wave, alternating or random
        heights = (
            (-1.0) ** np.arange(beats.size) if rng.random() < 0.5 else rng.normal(size=beats.size)
        )
        wave = bumps(beats + rng.uniform(0.1, 0.32), rng.uniform(0.025, 0.06), 0.25 * heights)
    else:
        return np.zeros_like(clean)
    size = np.ma.masked_invalid(clean).std(-1, keepdims=True).filled(0) * rng.choice([-1, 1])
    return (size * (wave - wave.mean()) * np.isfinite(clean)).astype(clean.dtype)


def share(
    wave: Float[Array | np.ndarray, "*rows n"], change: Float[Array, "*rows n"]
) -> Float[Array, "*rows"]:
    """Return the projection of `change` onto `wave`, as a multiple of `wave`.

    If the change is a denoiser's error, the result is minus the share of the wave that was lost.
    """
    energy = (wave**2).sum(-1)
    return (wave * jnp.where(wave != 0, change, 0)).sum(-1) / jnp.where(energy > 0, energy, 1)


def lost(now: Float[Array, "*rows"], before: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """Return the share of a wave that is newly lost, from two results of `share`."""
    return jnp.maximum(before - now, -MAX_REWARD)
