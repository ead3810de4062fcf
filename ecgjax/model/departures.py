"""Where a signal leaves the model of one mean beat: flutter, a run of other beats, a long pause."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.beats.peaks import Beats, around
from ecgjax.beats.phase import beats_so_far, rhythm
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid

CELLS, CELL_SECONDS = 12, 0.02  # a QRS is compared as means over a cycle of the mains
MIN_MATCH = 0.4  # of the mean QRS
ALIKE, APART = 0.8, 0.3  # a run's departures correlate, and have this share of the mean's energy
RUN = 3  # unusual beats in a row, as in a ventricular tachycardia
PAUSE_SECONDS, PAUSE_INTERVALS = 2.2, 1.7
AFTER_SECONDS, BEFORE_SECONDS, FADE_SECONDS = 0.35, 0.2, 0.1  # what stays with a usual beat


def off_model(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], beats: Beats, grid: Grid
) -> Float[Array, " frames"]:
    """One between two usual beats that are too far apart, or have a run of others between them."""
    rate, present = CORE_RATE / FRAME, grid.at_frames(valid)
    place, time = beats.position / (grid.stride * FRAME), jnp.arange(present.size)
    usual = _usual(samples, valid, beats, grid)
    marked = jnp.diff(beats_so_far(place, usual, time.size), prepend=0) > 0
    last = lax.cummax(jnp.where(marked, time, -1))
    following = lax.cummin(jnp.where(marked, time, time.size), reverse=True)

    def between(so_far: Array) -> Array:
        so_far = jnp.pad(jnp.pad(so_far, (1, 0)), (0, 1), "edge")
        return so_far[following + 1] - so_far[last + 1]

    pause = jnp.maximum(PAUSE_SECONDS, PAUSE_INTERVALS * rhythm(beats, grid).interval / grid.fs)
    others = between(beats_so_far(place, beats.used & ~usual, time.size))
    left = (between(jnp.cumsum(present, dtype=float)) > pause * rate) | (others >= RUN)
    clear = jnp.minimum(
        jnp.where(last < 0, jnp.inf, (time - last) / rate - AFTER_SECONDS),
        jnp.where(following == time.size, jnp.inf, (following - time) / rate - BEFORE_SECONDS),
    )
    return left * jnp.clip(clear / FADE_SECONDS + 1, 0, 1)


def _usual(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], beats: Beats, grid: Grid
) -> Bool[Array, " slots"]:
    width = max(round(CELL_SECONDS * grid.fs), 1)
    lines = np.linalg.qr(np.vander(np.arange(CELLS), 2))[0]
    view = np.repeat(np.eye(CELLS) - lines @ lines.T, width, 0)
    seen = beats.used & valid[beats.peak]
    shapes = around(samples, beats.position, len(view) // 2, len(view)) @ view * seen[:, None]
    mean = shapes.sum(0) / nonzero(seen.sum())
    # Noise departs from the mean anew in each beat. Beats of another kind all depart alike.
    departure = (shapes - mean) * seen[:, None]
    size, shared = (departure**2).sum(-1), (departure[1:] * departure[:-1]).sum(-1)
    alike = (shared > ALIKE * jnp.sqrt(size[1:] * size[:-1])) & (shared > APART * mean @ mean)
    starts = lax.reduce_window(alike, True, lax.bitwise_and, (RUN,), (1,), "VALID")
    in_run = lax.reduce_window(starts, False, lax.bitwise_or, (RUN + 1,), (1,), [(RUN, RUN)])
    return beats.used & ~in_run & ((shapes @ mean > MIN_MATCH * mean @ mean) | ~seen)
