"""The papers' five kernels, P, Q, R, S and T, each held to the times and widths of its wave."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.execution.linear import solve
from ecgjax.model.kernels import Kernels, isoelectric
from ecgjax.model.mean_beat import BIN_PHASE, BINS

# The least and the most of each, in seconds. Centres count from the R peak.
#                     P       Q       R      S      T
CENTRES = np.array([[-0.30, -0.080, -0.008, 0.014, 0.14], [-0.09, -0.014, 0.008, 0.100, 0.50]])
WIDTHS = np.array([[0.012, 0.004, 0.005, 0.004, 0.025], [0.045, 0.020, 0.045, 0.035, 0.100]])
FASTEST = 15.0  # radians a second; in a faster heart, the waves close up with the beat
ORDER = np.array([2, 4, 0, 3, 1])  # in which they are placed: the usually larger first
TRIED = np.stack(np.meshgrid(np.linspace(-1, 1, 15), np.linspace(-1, 1, 7))).reshape(2, -1)
REACHES = np.array([0.5, 0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.04])  # of the ranges, round by round
RIDGE = 0.02  # or two kernels would grow to cancel each other


def fit(mean: Float[Array, " bins"], weight: Float[Array, " bins"], pace: Array) -> Kernels:
    """By turns, each is tried at a grid of centres and widths on what the others leave of the beat.

    The grid closes in from round to round. `pace` is in radians a second.
    """
    pace, phase = jnp.minimum(pace, FASTEST), jnp.asarray(BIN_PHASE, mean.dtype)
    centres = jnp.clip(pace * CENTRES, -3.1, 3.1)
    low, high = jnp.stack([centres, jnp.maximum(pace * WIDTHS, np.pi / BINS)], -1)

    def kernels(shapes: Float[Array, "kernels 2"], amplitudes: Array, offset: Array) -> Kernels:
        return Kernels(amplitudes, shapes[:, 1], shapes[:, 0], offset)

    def place(best: Kernels, now: tuple[Array, Array]) -> tuple[Kernels, None]:
        wave, reach = now
        rest = mean - best._replace(amplitude=best.amplitude.at[wave].set(0))(phase)
        shapes, span = jnp.stack([best.centre, best.width], -1), high[wave] - low[wave]
        middle = jnp.clip(shapes[wave], low[wave] + reach * span, high[wave] - reach * span)
        tried = middle + reach * span * TRIED.T
        bumps = kernels(tried, 0 * tried[:, 0], best.offset).bumps(phase)[1]
        overlap, energy = bumps @ (weight * rest), bumps**2 @ weight + RIDGE
        choice = (overlap**2 / energy).argmax()
        amplitudes = best.amplitude.at[wave].set(overlap[choice] / energy[choice])
        return kernels(shapes.at[wave].set(tried[choice]), amplitudes, best.offset), None

    def one_round(best: Kernels, reach: Array) -> tuple[Kernels, None]:
        best = lax.scan(place, best, (jnp.asarray(ORDER), jnp.full(ORDER.size, reach)))[0]
        basis = jnp.vstack([best.bumps(phase)[1], jnp.ones_like(phase)])
        gram = basis * weight @ basis.T + RIDGE * np.eye(len(basis))
        heights = solve(gram, (basis @ (weight * mean))[:, None])[:, 0]
        return best._replace(amplitude=heights[:-1], offset=heights[-1]), None

    offset = isoelectric(mean, weight)
    start = kernels((low + high) / 2 + 0 * offset, 0 * offset * low[:, 0], offset)
    return lax.scan(one_round, start, jnp.asarray(REACHES, mean.dtype))[0]
