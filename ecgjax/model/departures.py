"""Detection of stretches that one mean beat cannot model.

Examples are flutter, a run of beats of another shape, and a long pause. A "usual" beat here is one
whose QRS matches the mean QRS.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ecgjax.beats.peaks import Beats, around
from ecgjax.beats.phase import cumulative_beats, rhythm
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid

# A QRS is reduced to its means over 12 cells. Each lasts one cycle of 50 Hz mains, which cancels.
CELLS, CELL_SECONDS = 12, 0.02
MIN_MATCH = 0.4  # the least projection of a usual beat on the mean QRS, relative to that mean
# Adjacent beats share another shape if their residuals from the mean QRS correlate by more than
# MIN_CORRELATION, and the residuals' inner product exceeds MIN_ENERGY times the mean's energy.
MIN_CORRELATION, MIN_ENERGY = 0.8, 0.3
RUN = 3  # unusual beats in a row that make a run, as in ventricular tachycardia
PAUSE_SECONDS, PAUSE_INTERVALS = 2.2, 1.7  # a pause exceeds both: seconds, and median RR intervals
# The model still applies for this long after and before a usual beat, including a linear fade.
AFTER_SECONDS, BEFORE_SECONDS, FADE_SECONDS = 0.35, 0.2, 0.1


def off_model(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], beats: Beats, grid: Grid
) -> Float[Array, " frames"]:
    """Return 1 for the frames that the mean beat cannot model, and 0 for the others.

    Those frames lie between two usual beats that have a pause or a run of other beats between them.
    """
    rate, present = CORE_RATE / FRAME, grid.at_frames(valid)
    place, time = beats.position / (grid.stride * FRAME), jnp.arange(present.size)
    usual = _matches_mean_beat(samples, valid, beats, grid)
    marked = jnp.diff(cumulative_beats(place, usual, time.size), prepend=0) > 0
    last = lax.cummax(jnp.where(marked, time, -1))
    following = lax.cummin(jnp.where(marked, time, time.size), reverse=True)

    def between(cumulative: Array) -> Array:
        """Return the increase of a cumulative count from the last usual beat to the next."""
        cumulative = jnp.pad(jnp.pad(cumulative, (1, 0)), (0, 1), "edge")
        return cumulative[following + 1] - cumulative[last + 1]

    pause = jnp.maximum(PAUSE_SECONDS, PAUSE_INTERVALS * rhythm(beats, grid).interval / grid.fs)
    others = between(cumulative_beats(place, beats.used & ~usual, time.size))
    is_off = (between(jnp.cumsum(present, dtype=float)) > pause * rate) | (others >= RUN)
    distance = jnp.minimum(
        jnp.where(last < 0, jnp.inf, (time - last) / rate - AFTER_SECONDS),
        jnp.where(following == time.size, jnp.inf, (following - time) / rate - BEFORE_SECONDS),
    )
    return is_off * jnp.clip(distance / FADE_SECONDS + 1, 0, 1)


def _matches_mean_beat(
    samples: Float[Array, " n"], valid: Bool[Array, " n"], beats: Beats, grid: Grid
) -> Bool[Array, " slots"]:
    width = max(round(CELL_SECONDS * grid.fs), 1)
    trends = np.linalg.qr(np.vander(np.arange(CELLS), 2))[0]
    projection = np.repeat(np.eye(CELLS) - trends @ trends.T, width, 0)
    observed = beats.used & valid[beats.peak]
    length = len(projection)
    shapes = around(samples, beats.position, length // 2, length) @ projection * observed[:, None]
    mean = shapes.sum(0) / nonzero(observed.sum())
    # Residuals from noise are independent from beat to beat. Beats of another shape all have the
    # same residual.
    residual = (shapes - mean) * observed[:, None]
    energy, cross = (residual**2).sum(-1), (residual[1:] * residual[:-1]).sum(-1)
    correlated = cross > MIN_CORRELATION * jnp.sqrt(energy[1:] * energy[:-1])
    similar = correlated & (cross > MIN_ENERGY * mean @ mean)
    starts = lax.reduce_window(similar, True, lax.bitwise_and, (RUN,), (1,), "VALID")
    in_run = lax.reduce_window(starts, False, lax.bitwise_or, (RUN + 1,), (1,), [(RUN, RUN)])
    return beats.used & ~in_run & ((shapes @ mean > MIN_MATCH * mean @ mean) | ~observed)
