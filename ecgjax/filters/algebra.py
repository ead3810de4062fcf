"""2-vectors and 2×2 matrices, held entry by entry.

Under `vmap` each entry holds one value for each signal, so the algebra is vectorised across
signals. Products and sums with the Python integers 0 and 1 are simplified while tracing.
"""

from dataclasses import dataclass
from typing import Any

import jax

Entry = Any  # an array, or the integer 0 or 1


def _is(entry: Entry, value: int) -> bool:
    return isinstance(entry, int) and entry == value


def _times(x: Entry, y: Entry) -> Entry:
    if _is(x, 0) or _is(y, 0):
        return 0
    return y if _is(x, 1) else x if _is(y, 1) else x * y


def _plus(x: Entry, y: Entry) -> Entry:
    return y if _is(x, 0) else x if _is(y, 0) else x + y


def _dot(a: Entry, x: Entry, b: Entry, y: Entry) -> Entry:
    return _plus(_times(a, x), _times(b, y))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Vector:
    """A state or a measurement of the extended Kalman filters.

    Attributes:
        phase: The phase component, in radians.
        amplitude: The amplitude component, in the signal's unit.
    """

    phase: Entry
    amplitude: Entry

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(_plus(self.phase, other.phase), _plus(self.amplitude, other.amplitude))

    def __sub__(self, other: "Vector") -> "Vector":
        return self + Vector(-other.phase, -other.amplitude)


class _Square:
    """The operations of a matrix [[a, b], [c, d]]."""

    a: Entry
    b: Entry
    c: Entry
    d: Entry

    def __add__(self, m: "_Square") -> "Matrix":
        return Matrix(
            _plus(self.a, m.a), _plus(self.b, m.b), _plus(self.c, m.c), _plus(self.d, m.d)
        )

    def __sub__(self, m: "_Square") -> "Matrix":
        return self + Matrix(-m.a, -m.b, -m.c, -m.d)

    def __matmul__(self, m: Any) -> Any:
        if isinstance(m, Vector):
            x, y = m.phase, m.amplitude
            return Vector(_dot(self.a, x, self.b, y), _dot(self.c, x, self.d, y))
        left, right = self @ Vector(m.a, m.c), self @ Vector(m.b, m.d)
        return Matrix(left.phase, right.phase, left.amplitude, right.amplitude)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.a, self.c, self.b, self.d)

    def symmetric(self) -> "Covariance":
        """Return a matrix that is symmetric up to rounding as a `Covariance`, ignoring `c`."""
        return Covariance(self.a, self.b, self.d)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrix(_Square):
    a: Entry
    b: Entry
    c: Entry
    d: Entry

    def inverse(self) -> "Matrix":
        scale = 1 / (self.a * self.d - self.b * self.c)
        return Matrix(self.d * scale, -self.b * scale, -self.c * scale, self.a * scale)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariance(_Square):
    """A symmetric matrix [[a, b], [b, d]].

    Attributes:
        a: The variance of the phase.
        b: The covariance of the phase and the amplitude.
        d: The variance of the amplitude.
    """

    a: Entry
    b: Entry
    d: Entry

    @property
    def c(self) -> Entry:  # type: ignore[override]
        return self.b

    def inverse(self) -> "Covariance":
        scale = 1 / (self.a * self.d - self.b * self.b)
        return Covariance(self.d * scale, -self.b * scale, self.a * scale)


def diagonal(phase: Entry, amplitude: Entry) -> Covariance:
    return Covariance(phase, 0, amplitude)
