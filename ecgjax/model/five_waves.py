"""The papers' five kernels, P, Q, R, S and T, each held to the times and widths of its wave."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.linear import solve
from ecgjax.model.kernels import Kernels, isoelectric
from ecgjax.model.least_squares import with_implicit_derivative
from ecgjax.model.mean_beat import BIN_PHASE, BINS

# The least and the most of each, in seconds. Centres count from the R peak.
#                     P       Q       R      S      T
CENTRES = np.array([[-0.30, -0.080, -0.008, 0.014, 0.14], [-0.09, -0.014, 0.008, 0.100, 0.50]])
WIDTHS = np.array([[0.012, 0.004, 0.005, 0.004, 0.025], [0.045, 0.020, 0.045, 0.035, 0.100]])
FASTEST = 15.0  # radians a second; in a faster heart, the waves close up with the beat
ORDER = np.array([2, 4, 0, 3, 1])  # in which they are placed: the usually larger first
TRIED = np.stack(np.meshgrid(np.linspace(0, 1, 21), np.linspace(0, 1, 8))).reshape(2, -1)
ROUNDS, STEPS, DAMPING = 2, 12, 0.03
RIDGE = 0.03  # on the heights, or two kernels would grow to cancel each other


def fit(mean: Float[Array, " bins"], weight: Float[Array, " bins"], pace: Array) -> Kernels:
    """Each is placed at the best of a grid, and then Levenberg-Marquardt moves them all.

    That is done twice, since a first, coarse R can hide the Q or the S beside it.
    `pace` is in radians a second.
    """
    pace, phase = jnp.minimum(pace, FASTEST), jnp.asarray(BIN_PHASE, mean.dtype)
    moving, mean = mean, lax.stop_gradient(mean)
    low, high = jnp.stack(
        [jnp.maximum(pace * WIDTHS, np.pi / BINS), jnp.clip(pace * CENTRES, -3.1, 3.1)], 1
    )

    def place(kernels: Kernels, wave: Array) -> tuple[Kernels, None]:
        rest = mean - kernels.replace(amplitude=kernels.amplitude.at[wave].set(0)).sum(phase)
        width, centre = low[:, wave, None] + (high - low)[:, wave, None] * TRIED
        bumps = Kernels(width, width, centre, kernels.offset).bumps(phase)[1]
        # P is measured from the level around it, or the trough beside it might pass for it.
        near = (
            (wave == 0)
            * weight
            * (phase > low[1, 0] - high[0, 0])
            * (phase < high[1, 0] + low[0, 0])
        )
        shapes = (bumps - (bumps @ near / nonzero(near.sum()))[:, None]) * jnp.where(
            wave, weight, near
        )
        overlap, energy = shapes @ rest, (shapes * bumps).sum(-1) + RIDGE
        best = (overlap**2 / energy).argmax()
        found = overlap[best] / energy[best], width[best], centre[best]
        placed = jnp.stack(kernels.rows).at[:, wave].set(jnp.stack(found))
        return Kernels(placed[0], placed[1], placed[2], kernels.offset), None

    def improve(kernels: Kernels, _: None) -> tuple[Kernels, None]:
        a, J = kernels.amplitude, kernels.jacobian(phase)
        gram, pull = J * weight @ J.T, jnp.pad(RIDGE * a, (0, len(J) - a.size))
        gram += jnp.diag(DAMPING * gram.diagonal() + RIDGE)
        step = solve(gram, (J @ (weight * (mean - kernels.sum(phase))) - pull)[:, None])[:, 0]
        height, *shape = jnp.stack(kernels.rows) + step[:-1].reshape(3, -1)
        width, centre = jnp.clip(jnp.stack(shape), low, high)
        return Kernels(height, width, centre, kernels.offset + step[-1]), None

    def one_round(kernels: Kernels, _: None) -> tuple[Kernels, None]:
        placed = lax.scan(place, kernels, jnp.asarray(ORDER))[0]
        return lax.scan(improve, placed, length=STEPS)

    flat = Kernels(0 * low[0], low[0], low[1], isoelectric(mean, weight))
    found = lax.scan(one_round, flat, length=ROUNDS)[0]
    shapes = jnp.stack([found.width, found.centre])
    free = jnp.pad((low < shapes) & (shapes < high), ((1, 0), (0, 0)), constant_values=True)
    return with_implicit_derivative(found, phase, moving, weight, free)
