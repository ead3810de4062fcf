"""A beat as a sum of Gaussians, g(φ) = offset + Σⱼ aⱼ exp(−Δⱼ² / 2bⱼ²), and its fit with optax."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ecgjax.beats.phase import wrap
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import segments
from ecgjax.execution.callers import own_settings
from ecgjax.execution.vectors import bell, highest, phasors

WIDTHS = (0.025, 0.04, 0.065, 0.1, 0.16, 0.26, 0.42)  # radians; where the pursuit looks
COARSE = 4  # samples, over which it takes the weights to be even


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernels:
    """A beat as a sum of Gaussians of the phase (Sameni et al. 2007). It is a pytree.

    Calling it with a phase gives that sum. An index picks among the leading axes of a batch.

    Attributes:
        amplitude: Each kernel's height, in the signal's unit.
        width: Its standard deviation, in radians.
        centre: Its phase, in radians from the R peak.
        offset: A constant that is added to their sum, in the signal's unit.

    Examples:
        >>> import ecgjax
        >>> r_and_t = ecgjax.Kernels([1.0, 0.3], [0.08, 0.35], [0.0, 1.7])
        >>> [round(float(x), 2) for x in r_and_t([0.0, 1.7, 3.1])]
        [1.0, 0.3, 0.0]
    """

    amplitude: Float[Array, "*batch kernels"]
    width: Float[Array, "*batch kernels"]
    centre: Float[Array, "*batch kernels"]
    offset: Float[Array, "*batch"] = 0.0  # type: ignore[assignment]

    __iter__ = None  # JAX clamps an index, so iterating by `__getitem__` would never end

    @own_settings()
    def __call__(self, phase: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch n"]:
        """The sum at each phase, in radians. Leading axes broadcast, and NaN gives NaN."""
        kernels, phase = self.as_arrays(), jnp.asarray(phase, float)
        try:
            np.broadcast_shapes(kernels.offset.shape, phase.shape[:-1])
        except ValueError:
            raise ValueError(
                f"phase has shape {phase.shape}, and the kernels' batch {kernels.offset.shape}"
            ) from None
        known = ~jnp.isnan(jnp.atleast_1d(phase))
        total = jnp.where(known, kernels.sum(jnp.where(known, phase, 0)), jnp.nan)
        return total if phase.ndim else total[..., 0]

    def __getitem__(self, index: Any) -> "Kernels":
        return jax.tree.map(lambda x: x[index], self.as_arrays())

    def replace(self, **fields: ArrayLike) -> "Kernels":
        """A copy with some fields changed."""
        return replace(self, **fields)  # type: ignore[arg-type]

    def as_arrays(self, name: str = "kernels") -> "Kernels":
        """With arrays of floats in its fields, all for the same batch."""
        *rows, offset = (jnp.asarray(x, float) for x in (*self.rows, self.offset))
        try:
            *rows, offsets = jnp.broadcast_arrays(*map(jnp.atleast_1d, rows), offset[..., None])
        except ValueError:
            shapes = ", ".join(f"{key} {np.shape(x)}" for key, x in vars(self).items())
            raise ValueError(f"the fields of {name} do not match in shape: {shapes}") from None
        return Kernels(*rows, offsets[..., 0])  # type: ignore[call-arg]

    @property
    def rows(self) -> tuple[Array, Array, Array]:
        """The fields that have a number for each kernel."""
        return self.amplitude, self.width, self.centre

    def scaled(self, factor: Float[Array, "*batch"]) -> "Kernels":
        """For the signal times this factor."""
        return replace(
            self, amplitude=factor[..., None] * self.amplitude, offset=factor * self.offset
        )

    def bumps(
        self, phase: Float[Array, "*batch n"]
    ) -> tuple[Float[Array, "*batch kernels n"], Array]:
        """Δⱼ/bⱼ and exp(−Δⱼ²/2bⱼ²)."""
        distance = wrap(phase[..., None, :] - self.centre[..., None]) * (1 / self.width[..., None])
        return distance, bell(distance)

    def sum(self, phase: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """A call without its checks."""
        waves = jnp.einsum(
            "...k,...kn->...n", self.amplitude, self.bumps(phase)[1], precision="highest"
        )
        return self.offset[..., None] + waves

    def jacobian(self, phase: Float[Array, " n"]) -> Float[Array, "parameters n"]:
        """Of the sum, in all the amplitudes, the widths and the centres, and then in the offset."""
        distance, e = self.bumps(phase)
        by_centre = (self.amplitude / self.width)[:, None] * distance * e
        return jnp.vstack([e, distance * by_centre, by_centre, jnp.ones_like(phase)])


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
        now = moved(by)
        (a, b, centre), offset = now.rows, now.offset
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
