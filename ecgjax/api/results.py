"""What the caller gets back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax.api import marks
from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.grid import CORE_RATE
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import own_settings
from ecgjax.execution.layout import Layout
from ecgjax.methods.pipeline import Fit, Plan
from ecgjax.methods.status import over_windows
from ecgjax.model.kernels import Kernels


class Result(NamedTuple):
    signal: Float[Array, "..."]  # denoised; the input's shape and units
    std: Float[Array, "..."]  # the deviation of each sample's error
    baseline: Float[Array, "..."]  # the wander that was taken off first
    peaks: Int[Array, "*hearts k"]  # ascending sample indices, padded at the end with -1
    status: Int[Array, "..."]  # one Status for each signal


class Features(NamedTuple):
    """The Gaussians of each beat in `Model.peaks`, in order of time. Unused ones have no height."""

    amplitude: Float[Array, "*signals k kernels"]  # in the signal's units
    width: Float[Array, "*signals k kernels"]  # σ, in seconds
    centre: Float[Array, "*signals k kernels"]  # seconds from the R peak
    offset: Float[Array, "*signals k"]

    @own_settings()
    def rebuild(self, seconds: Float[ArrayLike, " n"]) -> Float[Array, "*signals k n"]:
        """Every beat, at these times from its R peak."""
        distance = (jnp.asarray(seconds) - self.centre[..., None]) / self.width[..., None]
        waves = self.amplitude[..., None] * jnp.exp(-(distance**2) / 2)
        return self.offset[..., None] + waves.sum(-2)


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
    @own_settings()
    def baseline(self) -> Float[Array, "..."]:
        return to_jax(self._layout.from_rows(self._rows.observed.baseline))

    @property
    @own_settings()
    def peaks(self) -> Int[Array, "*hearts k"]:
        return to_jax(peaks_of(self._layout, self._rows.observed.beats))

    @property
    @own_settings()
    def status(self) -> Int[Array, "..."]:
        return to_jax(status_of(self._layout, self._rows.observed.status))

    @property
    @own_settings()
    def features(self) -> Features:
        """For the method "gaussians". The signals' axes come first, with the leads last of them."""
        layout, grid, (observed, kernels) = self._layout, self._plan.grid, self._rows
        if not isinstance(kernels, Kernels):
            raise AttributeError(f'{self.method} fits no single beats; use method="gaussians"')
        xp, scale = array_module(kernels), observed.scale[..., None, None]
        marked = marks.steady(layout, observed.beats)
        peaks, source = layout.windows.join_peaks(marked)
        leads = () if layout.lead_axis is None else (layout.leads,)

        def by_beat(rows: Float[Array, "rows leads slots kernels"], unused: float) -> Array:
            beats = xp.where(peaks[:, None, :, None] >= 0, layout.in_order(rows, source), unused)
            return to_jax(beats.reshape(*layout.hearts, *leads, *beats.shape[2:]))

        second = grid.stride * CORE_RATE / grid.true_fs  # of the grid's clock, in true seconds
        late = observed.beats.position - marked.reshape(observed.beats.peak.shape)
        late = late[:, None, :, None] / grid.true_fs
        return Features(
            by_beat(kernels.amplitude * scale, 0),
            by_beat(kernels.width * second, 1),
            by_beat(kernels.centre * second + late, 0),
            by_beat(kernels.offset[..., None] * scale, 0)[..., 0],
        )


def peaks_of(layout: Layout, beats: Beats) -> Int[Array, "*hearts k"]:
    return layout.windows.join_peaks(marks.steady(layout, beats))[0].reshape(*layout.hearts, -1)


def status_of(layout: Layout, rows: Int[Array, "rows leads"]) -> Int[Array, "..."]:
    return layout.per_signal(over_windows(layout.by_heart(rows)))
