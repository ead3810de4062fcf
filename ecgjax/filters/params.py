"""What every method's tunable numbers have in common: a pytree, valid ranges and a file format."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

REFERENCE_RATE = 128  # Hz. Numbers that depend on the sampling rate are stated at this one.


def tunable(low: float, high: float, *, log: bool = False, held: bool = False) -> Any:
    """A field that is valid from `low` to `high`.

    It is tuned on a logarithmic scale if `log`, and only when asked for by name if `held`.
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
        # A unit step of a free logarithmic number is then a factor of e, however wide its range.
        return low, high, (high - low) / 4 if self.log else jnp.ones(())

    def free(self, value: ArrayLike) -> jax.Array:
        """Onto the whole real line, where an optimiser cannot leave the range."""
        low, high, stretch = self._ends()
        share = jnp.clip((self._warp(value) - low) / (high - low), 1e-3, 1 - 1e-3)
        return stretch * jax.scipy.special.logit(share)

    def bounded(self, free: ArrayLike) -> jax.Array:
        low, high, stretch = self._ends()
        value = low + (high - low) * jax.nn.sigmoid(free / stretch)
        return jnp.exp(value) if self.log else value


@dataclass(frozen=True)
class Params:
    """The tunable numbers of one method. A pytree whose only static part is the method's name."""

    method: str = field(metadata={"static": True})

    def replace(self, **numbers: ArrayLike) -> Self:
        """A copy with some numbers changed."""
        if unknown := sorted(set(numbers) - set(ranges(self))):
            raise ValueError(f"{self.method} has no {unknown[0]}; it has {', '.join(ranges(self))}")
        return dataclasses.replace(self, **numbers)  # type: ignore[arg-type]


P = TypeVar("P", bound=Params)


def ranges(params: Params) -> dict[str, Range]:
    return {
        f.name: f.metadata["range"] for f in dataclasses.fields(params) if "range" in f.metadata
    }


def with_floats(params: P) -> P:
    """Its numbers as Python's, for printing and storing."""
    return params.replace(**{name: float(getattr(params, name)) for name in ranges(params)})


def check_ranges(params: Params) -> None:
    for name, valid in ranges(params).items():
        value = getattr(params, name)
        if isinstance(value, jax.core.Tracer):
            continue
        if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
            raise TypeError(f"{name} must be one number, not {value!r}")
        # A number at an end of its range may have been rounded past it, to float32.
        if not valid.low - 1e-5 * abs(valid.low) <= value <= valid.high + 1e-5 * abs(valid.high):
            raise ValueError(f"{name} is {value}; it must be from {valid.low} to {valid.high}")
