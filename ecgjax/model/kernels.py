"""A beat as a sum of Gaussians, g(φ) = offset + Σⱼ aⱼ exp(−Δⱼ² / 2bⱼ²), and its fit with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.beats.phase import wrap
from ecgjax.conditioning.baseline import nonzero

WIDTHS = (0.025, 0.04, 0.065, 0.1, 0.16, 0.26, 0.42)  # radians; where the pursuit looks

Term = Callable[[Array, Array, Array, Array], Array]


class Kernels(NamedTuple):
    amplitude: Float[Array, "*batch kernels"]
    width: Float[Array, "*batch kernels"]
    centre: Float[Array, "*batch kernels"]
    offset: Float[Array, "*batch"]

    def total(self, term: Term, phase: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """Σⱼ term(aⱼ, bⱼ, Δⱼ/bⱼ, exp(−Δⱼ²/2bⱼ²)). Written out, it is one pass."""
        total = jnp.zeros(())
        for j in range(self.amplitude.shape[-1]):
            a, b, centre = (values[..., j, None] for values in self[:3])
            total += term(a, b, *bump(phase, centre, b))
        return total

    def __call__(self, phase: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return self.offset[..., None] + self.total(lambda a, b, distance, e: a * e, phase)

    def slope(self, phase: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """dg/dφ"""
        return self.total(lambda a, b, distance, e: -a / b * distance * e, phase)


def bump(phase: Array, centre: Array, width: Array) -> tuple[Array, Array]:
    """Δ/b and exp(−Δ²/2b²)."""
    distance = wrap(phase - centre) * (1 / width)
    return distance, jnp.exp(-jnp.minimum(distance**2, 60) / 2)  # denormal numbers are slow


def pursue(
    phase: Float[np.ndarray, " n"],
    beat: Float[Array, " n"],
    weight: Float[Array, " n"],
    count: int,
    widths: tuple[float, ...] = WIDTHS,
) -> Kernels:
    """Starting kernels by matching pursuit: each takes the most that the others have left."""
    centres = [np.arange(phase[0], phase[-1], width) for width in widths]
    width = jnp.asarray(np.repeat(widths, [len(row) for row in centres]))
    centre = jnp.asarray(np.concatenate(centres))
    atoms = bump(jnp.asarray(phase), centre[:, None], width[:, None])[1]
    energy = atoms**2 @ weight + 1e-3 * weight.mean() + 1e-20
    # The isoelectric level is where most of the beat lies, not its mean.
    offset = weight @ beat / nonzero(weight.sum())
    for _ in range(3):
        closeness = weight / (jnp.abs(beat - offset) + 0.05)
        offset = closeness @ beat / nonzero(closeness.sum())

    def take(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        overlap = atoms @ (weight * rest)
        best = jnp.argmax(overlap**2 / energy)
        amplitude = overlap[best] / energy[best]
        return rest - amplitude * atoms[best], (amplitude, best)

    amplitude, best = lax.scan(take, beat - offset, length=count)[1]
    return Kernels(amplitude, width[best], centre[best], offset)


def refine(
    start: Kernels,
    phase: Float[Array, " n"],
    beat: Float[Array, " n"],
    weight: Float[Array, " n"],
    steps: int,
    narrowest: float = 0.0,
) -> Kernels:
    """Weighted least squares over all the parameters. A kernel of no amplitude stays at none."""
    import optax  # slow to import, and needed only to trace

    def moved(by: Kernels) -> Kernels:
        # Steps are relative to each kernel's own size, so one rate suits a P wave and an R wave.
        return Kernels(
            start.amplitude * (1 + by.amplitude),
            jnp.maximum(start.width * jnp.exp(by.width), narrowest),
            wrap(start.centre + start.width * by.centre),
            start.offset + 0.2 * by.offset,
        )

    share = weight / nonzero(weight.sum())

    def gradient(by: Kernels) -> Kernels:
        """Of the mean squared error. By hand, as matrix products: autodiff's sums are slow."""
        a, b, centre, offset = moved(by)
        distance, e = bump(phase, centre[:, None], b[:, None])
        error = 2 * share * (offset + a @ e - beat)
        return Kernels(
            start.amplitude * (e @ error),
            a * ((e * distance**2) @ error),
            a * start.width / b * ((e * distance) @ error),
            0.2 * error.sum(),
        )

    # Adam's epsilon is large enough that rounding errors do not steer a kernel that has settled.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.12, steps, 0.1), 0.7, 0.9, eps=1e-4)

    def descend(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        by, state = carry
        updates, state = optimiser.update(gradient(by), state)
        return (optax.apply_updates(by, updates), state), None

    still = jax.tree.map(jnp.zeros_like, start)
    return moved(lax.scan(descend, (still, optimiser.init(still)), length=steps)[0][0])
