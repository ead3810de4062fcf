"""A beat as a sum of Gaussians, g(φ) = offset + Σⱼ aⱼ exp(−Δⱼ² / 2bⱼ²), and its fit with Optax."""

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
from ecgjax.execution.callers import library_settings
from ecgjax.execution.vectors import argmax, gaussian, phasors

WIDTHS = (0.025, 0.04, 0.065, 0.1, 0.16, 0.26, 0.42)  # radians; the widths that `pursue` tries
WEIGHT_BLOCK = 4  # `pursue` treats the weights as constant over this many samples


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kernels:
    """A beat as a sum of Gaussian functions of the cardiac phase.

    The beat is `offset + sum(amplitude * exp(-d**2 / (2 * width**2)))`, where `d` is the phase
    minus `centre`, wrapped to the range from −π to π. Call the object with a phase to evaluate it.

    The fields may have leading batch axes, which broadcast against each other. Indexing the object
    selects along those axes. It is an immutable pytree, so it can be passed through `jit`, `vmap`
    and `grad`.

    Attributes:
        amplitude: The height of each kernel, in the signal's unit. Its shape is
            `(*batch, kernels)`.
        width: The standard deviation of each kernel, in radians. Its shape is `(*batch, kernels)`.
        centre: The phase of each kernel, in radians from the R peak. Its shape is
            `(*batch, kernels)`.
        offset: A constant that is added to the sum, in the signal's unit. Its shape is `(*batch,)`,
            and it is zero by default.

    References:
        Sameni et al., IEEE Trans. Biomed. Eng. 54(12), 2007.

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

    @library_settings()
    def __call__(self, phase: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch n"]:
        """Evaluate the sum of the kernels at each phase.

        Args:
            phase: Phases in radians, of shape `(*batch, n)`, or one number. The leading axes
                broadcast against the batch axes of the kernels.

        Returns:
            The beat's values in the signal's unit, of shape `(*batch, n)`, or `(*batch,)` if
            `phase` is one number. They are NaN where the phase is NaN.

        Raises:
            ValueError: If the shapes of the fields do not broadcast against each other or against
                the leading axes of `phase`.
        """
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
        """Select kernels along the batch axes.

        Args:
            index: A NumPy-style index into the leading batch axes.

        Returns:
            `Kernels` with the index applied to every field.

        Examples:
            >>> import ecgjax
            >>> two_beats = ecgjax.Kernels([[1.0, 0.3], [2.0, 0.5]], [0.08, 0.35], [0.0, 1.7])
            >>> two_beats[1].amplitude.tolist()
            [2.0, 0.5]
        """
        return jax.tree.map(lambda x: x[index], self.as_arrays())

    def replace(self, **fields: ArrayLike) -> "Kernels":
        """Return a copy with some fields changed.

        Args:
            **fields: New values for any of `amplitude`, `width`, `centre` and `offset`.

        Returns:
            New `Kernels`. The original is unchanged.

        Examples:
            >>> import ecgjax
            >>> r_wave = ecgjax.Kernels([1.0], [0.08], [0.0])
            >>> round(float(r_wave.replace(offset=0.5)(0.0)), 2)
            1.5
        """
        return replace(self, **fields)  # type: ignore[arg-type]

    def as_arrays(self, name: str = "kernels") -> "Kernels":
        """Convert the fields to float arrays of one batch shape. `name` is for error messages."""
        *rows, offset = (jnp.asarray(x, float) for x in (*self.rows, self.offset))
        try:
            *rows, offsets = jnp.broadcast_arrays(*map(jnp.atleast_1d, rows), offset[..., None])
        except ValueError:
            shapes = ", ".join(f"{key} {np.shape(x)}" for key, x in vars(self).items())
            raise ValueError(f"the fields of {name} do not match in shape: {shapes}") from None
        return Kernels(*rows, offsets[..., 0])  # type: ignore[call-arg]

    @property
    def rows(self) -> tuple[Array, Array, Array]:
        """The three fields that have one value for each kernel."""
        return self.amplitude, self.width, self.centre

    def scaled(self, factor: Float[Array, "*batch"]) -> "Kernels":
        """Return the kernels of the signal multiplied by `factor`."""
        return replace(
            self, amplitude=factor[..., None] * self.amplitude, offset=factor * self.offset
        )

    def bumps(
        self, phase: Float[Array, "*batch n"]
    ) -> tuple[Float[Array, "*batch kernels n"], Array]:
        """Return each kernel's normalised distance Δⱼ/bⱼ and its Gaussian exp(−Δⱼ²/2bⱼ²)."""
        distance = wrap(phase[..., None, :] - self.centre[..., None]) * (1 / self.width[..., None])
        return distance, gaussian(distance)

    def sum(self, phase: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """Evaluate the kernels as a call does, without its checks and conversions."""
        waves = jnp.einsum(
            "...k,...kn->...n", self.amplitude, self.bumps(phase)[1], precision="highest"
        )
        return self.offset[..., None] + waves

    def jacobian(self, phase: Float[Array, " n"]) -> Float[Array, "parameters n"]:
        """Return the derivatives of the sum in the amplitudes, widths, centres and offset."""
        distance, e = self.bumps(phase)
        by_centre = (self.amplitude / self.width)[:, None] * distance * e
        return jnp.vstack([e, distance * by_centre, by_centre, jnp.ones_like(phase)])


def isoelectric(beat: Float[Array, " n"], weight: Float[Array, " n"]) -> Float[Array, ""]:
    """Estimate a beat's isoelectric level: three reweighted steps from its mean to its median."""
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
    """Choose initial kernels by matching pursuit: each best explains what the earlier ones left.

    The residual is not recomputed. Its inner products with the candidate kernels are updated from a
    table of their cosines, which is exact if the weights are uniform.
    """
    width, centre, atoms, cosines = _dictionary(phase, widths)
    squares = np.add.reduceat(atoms**2, np.arange(0, phase.size, WEIGHT_BLOCK), 1)
    energy = segments(weight, WEIGHT_BLOCK).mean(-1) @ squares.T + 1e-3 * weight.mean() + 1e-20
    norm, coverage = jnp.sqrt(energy), jnp.sqrt(energy / squares.sum(-1))
    offset = isoelectric(beat, weight)

    def take(overlap: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = argmax(jnp.abs(overlap))
        cross = jnp.asarray(cosines, float)[best] * jnp.minimum(coverage / coverage[best], 1)
        return overlap - overlap[best] * cross, (overlap[best], best)

    taken, best = lax.scan(take, (weight * (beat - offset)) @ atoms.T / norm, length=count)[1]
    widths_taken, centres = (jnp.asarray(x, float)[best] for x in (width, centre))
    return Kernels(taken / norm[best], widths_taken, centres, offset)


def _dictionary(phase: np.ndarray, widths: tuple[float, ...]) -> tuple[np.ndarray, ...]:
    """Return the widths, centres and values of the candidate kernels, and their cosines."""
    centres = [np.arange(phase[0], phase[-1], width) for width in widths]
    width, centre = np.repeat(widths, [len(row) for row in centres]), np.concatenate(centres)
    sought = np.abs(centre) < np.where(width < 2 * widths[0], 30 * widths[0], np.inf)
    width, centre = width[sought], centre[sought]  # narrow waves occur only near the R peak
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
    """Refine all the parameters by weighted least squares, with `steps` steps of Adam.

    A kernel whose amplitude is zero keeps that amplitude, and no width falls below `narrowest`.

    The gradient approximates Δ by sin(kΔ)/k. `k` times the smallest width should be at least 0.025,
    or rounding errors in 1 − cos kΔ dominate the gradient.
    """
    import optax  # slow to import, and needed only to trace

    count, share = start.amplitude.size, weight / nonzero(weight.sum())
    rotation = phasors(k * phase / (2 * np.pi))
    probes = [2 * share * wave for wave in (1, rotation.real, rotation.imag)]

    def moved(change: Float[Array, " numbers"]) -> Kernels:
        # Changes are relative to each kernel's size, so one learning rate suits both P and R waves.
        amplitude, width, centre = change[:-1].reshape(3, count)
        return Kernels(
            start.amplitude * (1 + amplitude),
            jnp.maximum(start.width * jnp.exp(width), narrowest),
            wrap(start.centre + start.width * centre),
            start.offset + 0.2 * change[-1],
        )

    def gradient(change: Float[Array, " numbers"]) -> Float[Array, " numbers"]:
        """Return the approximate gradient of the weighted mean squared error.

        Let Δ be a sample's distance from a kernel's centre, and x = kΔ for the argument `k`. The
        gradient uses sin x for x and 2 − 2 cos x for x². These separate into factors of the phase
        and of the centre, so the sums over the samples become matrix products.
        """
        now = moved(change)
        (a, b, centre), offset = now.rows, now.offset
        # The offset is one more kernel, of infinite width.
        sharpness, middle = jnp.append(1 / b, 0), jnp.append(centre, 0)
        e = gaussian(wrap(phase - middle[:, None]) * sharpness[:, None], rough=True)
        error = jnp.append(a, offset) @ e - beat
        level, cosine, sine = (e @ (probe * error) for probe in probes)
        rotated = (lax.complex(cosine, sine) * phasors(-k * middle / (2 * np.pi)))[:-1]
        by_width = 2 * (level[:-1] - rotated.real) / k**2
        by_centre = start.width * rotated.imag / k
        slopes = start.amplitude * level[:-1], a * by_width / b**2, a * by_centre / b**2
        return jnp.hstack([*slopes, 0.2 * level[-1]])

    # Adam's epsilon is large, so that it does not amplify the rounding errors of a converged
    # kernel.
    adam = optax.scale_by_adam(0.6, 0.85, eps=1e-4)

    def descend(carry: tuple[Any, Any], rate: Array) -> tuple[tuple[Any, Any], None]:
        change, state = carry
        direction, state = adam.update(gradient(change), state)
        return (change - rate * direction, state), None

    no_change = jnp.zeros_like(start.amplitude, shape=3 * count + 1)
    rates = 0.1 + 0.06 * np.cos(np.pi * np.arange(steps) / steps)
    initial = no_change, adam.init(no_change)
    return moved(lax.scan(descend, initial, jnp.asarray(rates, float))[0][0])
