"""A beat as a sum of Gaussians, g(φ) = offset + Σⱼ aⱼ exp(−Δⱼ² / 2bⱼ²), and its fit with optax."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.beats.phase import wrap
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import segments
from ecgjax.execution.vectors import bell, highest, in_pieces, phasors

WIDTHS = (0.025, 0.04, 0.065, 0.1, 0.16, 0.26, 0.42)  # radians; where the pursuit looks
COARSE = 4  # samples, over which it takes the weights to be even


class Kernels(NamedTuple):
    amplitude: Float[Array, "*batch kernels"]
    width: Float[Array, "*batch kernels"]
    centre: Float[Array, "*batch kernels"]
    offset: Float[Array, "*batch"]

    def bumps(self, phase: Float[Array, " n"]) -> tuple[Float[Array, "kernels n"], Array]:
        """Δⱼ/bⱼ and exp(−Δⱼ²/2bⱼ²)."""
        distance = wrap(phase - self.centre[:, None]) * (1 / self.width[:, None])
        return distance, bell(distance)

    def __call__(self, phase: Float[Array, " n"]) -> Float[Array, " n"]:
        return in_pieces(lambda piece: self.offset + self.amplitude @ self.bumps(piece)[1], phase)


def isoelectric(beat: Float[Array, " n"], weight: Float[Array, " n"]) -> Float[Array, ""]:
    """The level at which most of the beat lies: three steps from its mean towards its median."""
    level = weight @ beat / nonzero(weight.sum())
    for _ in range(3):
        closeness = weight / (jnp.abs(beat - level) + 0.05)
        level = closeness @ beat / nonzero(closeness.sum())
    return level


def pursue(
    phase: Float[np.ndarray, " n"],
    beat: Float[Array, " n"],
    weight: Float[Array, " n"],
    count: int,
    widths: tuple[float, ...] = WIDTHS,
) -> Kernels:
    """Starting kernels by matching pursuit: each takes the most that the others have left.

    What one takes from another is looked up, which is exact where the weights are even.
    """
    width, centre, atoms, cosines = _dictionary(phase, widths)
    squares = np.add.reduceat(atoms**2, np.arange(0, phase.size, COARSE), 1)
    energy = segments(weight, COARSE).mean(-1) @ squares.T + 1e-3 * weight.mean() + 1e-20
    norm, seen = jnp.sqrt(energy), jnp.sqrt(energy / squares.sum(-1))
    offset = isoelectric(beat, weight)

    def take(overlap: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = highest(jnp.abs(overlap))
        shared = jnp.asarray(cosines, float)[best] * jnp.minimum(seen / seen[best], 1)
        return overlap - overlap[best] * shared, (overlap[best], best)

    taken, best = lax.scan(take, (weight * (beat - offset)) @ atoms.T / norm, length=count)[1]
    widths_taken, centres = (jnp.asarray(x, float)[best] for x in (width, centre))
    return Kernels(taken / norm[best], widths_taken, centres, offset)


def _dictionary(phase: np.ndarray, widths: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """The width, centre and values of each kernel that the pursuit may choose; their cosines."""
    centres = [np.arange(phase[0], phase[-1], width) for width in widths]
    width, centre = np.repeat(widths, [len(row) for row in centres]), np.concatenate(centres)
    sought = np.abs(centre) < np.where(width < 2 * widths[0], 30 * widths[0], np.inf)
    width, centre = width[sought], centre[sought]  # the sharpest waves lie near the R peak
    distance = np.angle(np.exp(1j * (phase - centre[:, None]))) / width[:, None]
    values = np.exp(-(distance**2) / 2) * (np.abs(distance) < 6)
    units = values / np.linalg.norm(values, axis=-1, keepdims=True)
    return width, centre, values, units @ units.T


def refine(
    start: Kernels,
    phase: Float[Array, " n"],
    beat: Float[Array, " n"],
    weight: Float[Array, " n"],
    steps: int,
    narrowest: float = 0.0,
    k: int = 1,
) -> Kernels:
    """Weighted least squares over all the parameters. A kernel of no amplitude stays at none.

    `k` times the least width should be 0.025 or more, or rounding in 1 − cos kΔ steers the fit.
    """
    import optax  # slow to import, and needed only to trace

    count, share = start.amplitude.size, weight / nonzero(weight.sum())
    turn = phasors(k * phase / (2 * np.pi))
    probes = [2 * share * wave for wave in (1, turn.real, turn.imag)]

    def moved(by: Float[Array, " numbers"]) -> Kernels:
        # Steps are relative to each kernel's own size, so one rate suits a P wave and an R wave.
        amplitude, width, centre = by[:-1].reshape(3, count)
        return Kernels(
            start.amplitude * (1 + amplitude),
            jnp.maximum(start.width * jnp.exp(width), narrowest),
            wrap(start.centre + start.width * centre),
            start.offset + 0.2 * by[-1],
        )

    def gradient(by: Float[Array, " numbers"]) -> Float[Array, " numbers"]:
        """Of the mean squared error: one product, with sin x for x = kΔ and 2 − 2 cos x for x²."""
        a, b, centre, offset = moved(by)
        # The offset is one more kernel, of infinite width.
        sharpness, middle = jnp.append(1 / b, 0), jnp.append(centre, 0)
        e = bell(wrap(phase - middle[:, None]) * sharpness[:, None], rough=True)
        error = jnp.append(a, offset) @ e - beat
        level, cosine, sine = (e @ (probe * error) for probe in probes)
        turned = (lax.complex(cosine, sine) * phasors(-k * middle / (2 * np.pi)))[:-1]
        by_width, by_centre = 2 * (level[:-1] - turned.real) / k**2, start.width * turned.imag / k
        slopes = start.amplitude * level[:-1], a * by_width / b**2, a * by_centre / b**2
        return jnp.hstack([*slopes, 0.2 * level[-1]])

    # Adam's epsilon is large enough that rounding errors do not steer a kernel that has settled.
    adam = optax.scale_by_adam(0.6, 0.85, eps=1e-4)

    def descend(carry: tuple[Any, Any], rate: Array) -> tuple[tuple[Any, Any], None]:
        by, state = carry
        direction, state = adam.update(gradient(by), state)
        return (by - rate * direction, state), None

    still = jnp.zeros_like(start.amplitude, shape=3 * count + 1)
    rates = 0.1 + 0.06 * np.cos(np.pi * np.arange(steps) / steps)
    return moved(lax.scan(descend, (still, adam.init(still)), jnp.asarray(rates, float))[0][0])
