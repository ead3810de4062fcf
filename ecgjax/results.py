"""What the caller gets back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ecgjax.execution.layout import Layout
from ecgjax.execution.tiles import is_traced
from ecgjax.methods.pipeline import Fit, Plan
from ecgjax.status import over_windows


class Result(NamedTuple):
    signal: Float[Array, "..."]  # denoised; the input's shape and units
    std: Float[Array, "..."]  # the deviation of each sample's error
    baseline: Float[Array, "..."]  # the wander that was taken off first
    peaks: Int[Array, "*hearts k"]  # ascending sample indices, padded at the end with -1
    status: Int[Array, "..."]  # one Status for each signal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """What `fit` learnt of some signals. A pytree, whose inside is private."""

    _rows: Fit
    _plan: Plan = field(metadata={"static": True})
    _layout: Layout = field(metadata={"static": True})

    @property
    def method(self) -> str:
        return self._plan.method

    @property
    def baseline(self) -> Float[Array, "..."]:
        return to_device(self._layout.from_rows(self._rows.observed.baseline))

    @property
    def peaks(self) -> Int[Array, "*hearts k"]:
        return to_device(peaks_of(self._layout, self._rows.observed.beats.index))

    @property
    def status(self) -> Int[Array, "..."]:
        return to_device(status_of(self._layout, self._rows.observed.status))


def peaks_of(layout: Layout, rows: Int[Array, "rows slots"]) -> Int[Array, "*hearts k"]:
    return layout.windows.join_peaks(layout.by_heart(rows)).reshape(*layout.hearts, -1)


def status_of(layout: Layout, rows: Int[Array, "rows leads"]) -> Int[Array, "..."]:
    return layout.per_signal(over_windows(layout.by_heart(rows)))


def to_device(array: Array) -> Array:
    """A JAX array, without the copy or the compilation that `jnp.asarray` may cost."""
    return jnp.asarray(array) if is_traced(array) else jax.device_put(array)
