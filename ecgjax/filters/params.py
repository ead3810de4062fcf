"""The base class of the built-in methods' parameters, and their valid ranges."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

REFERENCE_RATE = 128  # Hz. Parameters that depend on the sampling rate are stated at this one.


def tunable(low: float, high: float, *, log: bool = False, held: bool = False) -> Any:
    """Declare a field that is valid from `low` to `high`.

    With `log`, it is tuned on a logarithmic scale. With `held`, `tune` leaves it unchanged unless
    the argument `only` names it.
    """
    return field(metadata={"range": Range(low, high, log, held)})


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    log: bool
    held: bool

    def _warp(self, value: ArrayLike) -> jax.Array:
        return jnp.log(value) if self.log else jnp.asarray(value)

    def _ends(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        low, high = self._warp(self.low), self._warp(self.high)
        # The third result scales the logit. In the middle of any logarithmic range, a step of one
        # in the scaled logit then multiplies the parameter by e.
        return low, high, (high - low) / 4 if self.log else jnp.ones(())

    def to_unconstrained(self, value: ArrayLike) -> jax.Array:
        """Map the range onto the real line, where an optimiser cannot leave it."""
        low, high, scale = self._ends()
        share = jnp.clip((self._warp(value) - low) / (high - low), 1e-3, 1 - 1e-3)
        return scale * jax.scipy.special.logit(share)

    def from_unconstrained(self, logit: ArrayLike) -> jax.Array:
        low, high, scale = self._ends()
        value = low + (high - low) * jax.nn.sigmoid(logit / scale)
        return jnp.exp(value) if self.log else value


@dataclass(frozen=True)
class Params:
    """The tunable parameters of a built-in method, as a pytree. They have no units.

    Attributes:
        method: The method's name, which is the pytree's only static part.
    """

    method: str = field(metadata={"static": True})

    def replace(self, **numbers: ArrayLike) -> Self:
        """Return a copy with some parameters changed.

        Args:
            **numbers: The new values, by name.
        """
        if unknown := sorted(set(numbers) - set(ranges(self))):
            raise ValueError(f"{self.method} has no {unknown[0]}; it has {', '.join(ranges(self))}")
        return dataclasses.replace(self, **numbers)  # type: ignore[arg-type]


P = TypeVar("P", bound=Params)


def ranges(params: Params) -> dict[str, Range]:
    return {
        f.name: f.metadata["range"] for f in dataclasses.fields(params) if "range" in f.metadata
    }


def with_floats(params: P) -> P:
    """Convert the parameters to Python floats, for printing and storing."""
    return params.replace(**{name: float(getattr(params, name)) for name in ranges(params)})


def check_ranges(params: Params) -> None:
    for name, valid in ranges(params).items():
        value = getattr(params, name)
        if isinstance(value, jax.core.Tracer):
            continue
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"{name} must be one number, not {value!r}")
        # Rounding to float32 may have moved a value at an end of its range past that end.
        if not valid.low - 1e-5 * abs(valid.low) <= value <= valid.high + 1e-5 * abs(valid.high):
            raise ValueError(f"{name} is {value}; it must be from {valid.low} to {valid.high}")
