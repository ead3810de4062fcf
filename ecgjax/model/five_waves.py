"""The papers' five kernels P, Q, R, S and T, each limited to its wave's times and widths."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.linear import solve
from ecgjax.model.kernels import Kernels, isoelectric
from ecgjax.model.least_squares import with_implicit_derivative
from ecgjax.model.mean_beat import BIN_PHASE, BINS

# The lower and upper bounds of each kernel, in seconds. Centres are relative to the R peak.
#                     P       Q       R      S      T
CENTRES = np.array([[-0.30, -0.080, -0.008, 0.014, 0.14], [-0.09, -0.014, 0.008, 0.100, 0.50]])
WIDTHS = np.array([[0.012, 0.004, 0.005, 0.004, 0.025], [0.045, 0.020, 0.045, 0.035, 0.100]])
# The highest angular heart rate, in radians a second (143 beats a minute), at which the bounds are
# converted to phase. At higher heart rates they shrink with the RR interval.
MAX_OMEGA = 15.0
ORDER = np.array([2, 4, 0, 3, 1])  # the order of placing them: the typically larger waves first
# The widths and centres that are tried, as fractions of the way between their bounds.
SEARCH_GRID = np.stack(np.meshgrid(np.linspace(0, 1, 21), np.linspace(0, 1, 8))).reshape(2, -1)
ROUNDS, STEPS, DAMPING = 2, 12, 0.03  # STEPS and DAMPING are those of Levenberg-Marquardt
RIDGE = 0.03  # penalises the amplitudes, which could otherwise grow and cancel each other


def fit(mean: Float[Array, " bins"], weight: Float[Array, " bins"], omega: Array) -> Kernels:
    """Fit the five kernels to a mean beat. `omega` is the heart rate in radians a second.

    A grid search places the kernels one by one, and then Levenberg-Marquardt refines them together.
    Both are done twice, because a coarse first R kernel can hide the Q or S wave next to it.
    """
    omega, phase = jnp.minimum(omega, MAX_OMEGA), jnp.asarray(BIN_PHASE, mean.dtype)
    differentiable_mean, mean = mean, lax.stop_gradient(mean)
    low, high = jnp.stack(
        [jnp.maximum(omega * WIDTHS, np.pi / BINS), jnp.clip(omega * CENTRES, -3.1, 3.1)], 1
    )

    def place(kernels: Kernels, wave: Array) -> tuple[Kernels, None]:
        residual = mean - kernels.replace(amplitude=kernels.amplitude.at[wave].set(0)).sum(phase)
        width, centre = low[:, wave, None] + (high - low)[:, wave, None] * SEARCH_GRID
        bumps = Kernels(width, width, centre, kernels.offset).bumps(phase)[1]
        # P is fitted relative to the local level. Otherwise the trough next to it could be chosen.
        first, last = low[1, 0] - high[0, 0], high[1, 0] + low[0, 0]
        near = (wave == 0) * weight * (phase > first) * (phase < last)
        local_level = bumps @ near / nonzero(near.sum())
        shapes = (bumps - local_level[:, None]) * jnp.where(wave, weight, near)
        overlap, energy = shapes @ residual, (shapes * bumps).sum(-1) + RIDGE
        best = (overlap**2 / energy).argmax()
        found = overlap[best] / energy[best], width[best], centre[best]
        placed = jnp.stack(kernels.rows).at[:, wave].set(jnp.stack(found))
        return Kernels(placed[0], placed[1], placed[2], kernels.offset), None

    def improve(kernels: Kernels, _: None) -> tuple[Kernels, None]:
        a, J = kernels.amplitude, kernels.jacobian(phase)
        gram, ridge_gradient = J * weight @ J.T, jnp.pad(RIDGE * a, (0, len(J) - a.size))
        gram += jnp.diag(DAMPING * gram.diagonal() + RIDGE)
        descent = J @ (weight * (mean - kernels.sum(phase))) - ridge_gradient
        step = solve(gram, descent[:, None])[:, 0]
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
    return with_implicit_derivative(found, phase, differentiable_mean, weight, free)
