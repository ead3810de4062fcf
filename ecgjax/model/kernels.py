"""A beat as a sum of Gaussians, g(φ) = offset + Σⱼ aⱼ exp(−Δⱼ² / 2bⱼ²), and its fit with optax."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from ecgjax.beats.phase import wrap
from ecgjax.conditioning.baseline import nonzero

WIDTHS = (0.025, 0.04, 0.065, 0.1, 0.16, 0.26, 0.42)  # radians; where the pursuit looks


class Kernels(NamedTuple):
    amplitude: Float[Array, "*batch kernels"]
    width: Float[Array, "*batch kernels"]
    centre: Float[Array, "*batch kernels"]
    offset: Float[Array, "*batch"]

    def bumps(self, phase: Float[Array, "*batch n"]) -> tuple[Array, Array]:
        """Δⱼ/bⱼ and exp(−Δⱼ²/2bⱼ²), each of shape (*batch, kernels, n)."""
        distance = wrap(phase[..., None, :] - self.centre[..., None]) * (1 / self.width[..., None])
        # Far tails would be denormal numbers, which are slow.
        return distance, jnp.exp(-jnp.minimum(distance**2, 60) / 2)

    def __call__(self, phase: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        return self.offset[..., None] + (self.amplitude[..., None] * self.bumps(phase)[1]).sum(-2)

    def slope(self, phase: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """dg/dφ"""
        distance, bump = self.bumps(phase)
        return -((self.amplitude / self.width)[..., None] * distance * bump).sum(-2)


def pursue(
    phase: Float[np.ndarray, " n"], beat: Float[Array, " n"], weight: Float[Array, " n"], count: int
) -> Kernels:
    """Starting kernels by matching pursuit: each takes the most that the others have left."""
    centres = [np.arange(-np.pi, np.pi, width) for width in WIDTHS]
    width = jnp.asarray(np.repeat(WIDTHS, [len(row) for row in centres]))
    centre = jnp.asarray(np.concatenate(centres))
    atoms = Kernels(width, width, centre, jnp.zeros(())).bumps(jnp.asarray(phase))[1]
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
) -> Kernels:
    """Weighted least squares over all the parameters. A kernel of no amplitude stays at none."""

    def moved(by: Kernels) -> Kernels:
        # Steps are relative to each kernel's own size, so one rate suits a P wave and an R wave.
        return Kernels(
            start.amplitude * (1 + by.amplitude),
            start.width * jnp.exp(by.width),
            wrap(start.centre + start.width * by.centre),
            start.offset + 0.2 * by.offset,
        )

    def error(by: Kernels) -> Array:
        return weight @ (moved(by)(phase) - beat) ** 2 / nonzero(weight.sum())

    # Adam's epsilon is large enough that rounding errors do not steer a kernel that has settled.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.12, steps, 0.1), 0.7, 0.9, eps=1e-4)

    def descend(carry: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        by, state = carry
        updates, state = optimiser.update(jax.grad(error)(by), state)
        return (optax.apply_updates(by, updates), state), None

    still = jax.tree.map(jnp.zeros_like, start)
    return moved(lax.scan(descend, (still, optimiser.init(still)), length=steps)[0][0])
