"""What the caller gets back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax.api import marks, offsets
from ecgjax.api.jobs import Job
from ecgjax.api.layout import Layout
from ecgjax.api.marks import peaks_of
from ecgjax.api.offsets import Offsets
from ecgjax.api.statuses import status_of
from ecgjax.conditioning.grid import CORE_RATE
from ecgjax.execution.arrays import array_module, to_jax
from ecgjax.execution.callers import own_settings
from ecgjax.methods import METHODS, leads
from ecgjax.methods.method import Method, is_built_in
from ecgjax.methods.status import with_unshared
from ecgjax.model import single_beat
from ecgjax.model.kernels import Kernels
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.plan import Plan


class Result(NamedTuple):
    signal: Float[Array, "..."]  # denoised; the input's shape and units
    std: Float[Array, "..."]  # the deviation of each sample's error
    baseline: Float[Array, "..."]  # the wander that was taken off first
    peaks: Int[Array, "*records k"]  # ascending sample indices, padded at the end with -1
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
    _params: Any  # None for a method's defaults, so that every leaf then has a row for each window
    _offsets: Offsets
    _structure: Any = field(metadata={"static": True})  # of the method
    _plan: Plan = field(metadata={"static": True})
    _layout: Layout = field(metadata={"static": True})
    _fs: float = field(metadata={"static": True})

    @classmethod
    def _of(cls, rows: Fit, method: Method, job: Job) -> "Model":
        has_defaults = is_built_in(method) and method.params is METHODS[method.name].params
        params = None if has_defaults else method.params
        structure = jax.tree.structure(method.with_params(None))
        return cls(rows, params, job.offsets, structure, job.plan, job.layout, job.fs)

    def _method(self) -> Method:
        method = self._structure.unflatten([]).with_params(self._params)
        return METHODS[method.name] if is_built_in(method) and self._params is None else method

    @property
    def method(self) -> str:
        return self._method().name

    @property
    @own_settings()
    def baseline(self) -> Float[Array, "..."]:
        wander = self._layout.from_rows(self._rows.observed.baseline)
        return to_jax(offsets.with_offsets_added(wander, self._offsets))

    @property
    @own_settings()
    def peaks(self) -> Int[Array, "*records k"]:
        return to_jax(peaks_of(self._layout, self._rows.observed.beats))

    @property
    @own_settings()
    def status(self) -> Int[Array, "..."]:
        codes, sharing = self._rows.observed.status, self._rows.observed.beats.sharing
        codes = codes if sharing is None else with_unshared(codes, sharing.leads_differ)
        return to_jax(status_of(self._layout, codes))

    @property
    @own_settings()
    def phase(self) -> Float[Array, "..."]:
        """Of each sample, from −π to π, and zero at an R peak."""
        xp, phase = array_module(self._rows), self._mean_beat().phase
        # Where windows overlap, a fade from π to −π must not pass through zero.
        return to_jax(xp.arctan2(*(self._layout.from_rows(f(phase)) for f in (xp.sin, xp.cos))))

    @property
    @own_settings()
    def template(self) -> Float[Array, "..."]:
        """The sum of the kernels at each sample's phase, in the signal's units."""
        scale = self._rows.observed.scale[..., None]
        return to_jax(self._layout.from_rows(scale * self._mean_beat().template))

    @property
    @own_settings()
    def kernels(self) -> Kernels:
        """Of each window's mean beat, in order of phase.

        The signals' axes come first, with the leads last of them, and then that of the windows.
        """
        xp, scale = array_module(self._rows), self._rows.observed.scale
        kernels = self._mean_beat().kernels.scaled(scale)
        order = xp.argsort(kernels.centre, -1)

        def by_signal(rows: Float[Array, "rows leads ..."]) -> Array:
            windows = self._layout.by_record(rows).swapaxes(1, 2)
            return windows.reshape(*self._signals, *windows.shape[2:])

        parts = (xp.take_along_axis(x, order, -1) for x in kernels.rows)
        return to_jax(Kernels(*map(by_signal, (*parts, kernels.offset))))

    @property
    def _signals(self) -> tuple[int, ...]:
        layout = self._layout
        return layout.records if layout.lead_axis is None else (*layout.records, layout.leads)

    def _mean_beat(self) -> leads.Fitted:
        if not isinstance(self._rows.fitted, leads.Fitted):
            raise AttributeError(f'{self.method} fits no kernels to a mean beat; use method="eks"')
        return self._rows.fitted

    @property
    @own_settings()
    def features(self) -> Features:
        """For the method "gaussians". The signals' axes come first, with the leads last of them."""
        layout, grid, (observed, fitted) = self._layout, self._plan.grid, self._rows
        if not isinstance(fitted, single_beat.Fitted):
            raise AttributeError(f'{self.method} fits no single beats; use method="gaussians"')
        kernels = fitted.kernels
        xp, scale = array_module(kernels), observed.scale[..., None, None]
        marked = marks.steady(layout, observed.beats)
        peaks, source = layout.windows.join_peaks(marked)

        def by_beat(rows: Float[Array, "rows leads slots kernels"], unused: float) -> Array:
            beats = xp.where(peaks[:, None, :, None] >= 0, layout.in_order(rows, source), unused)
            return to_jax(beats.reshape(*self._signals, *beats.shape[2:]))

        second = grid.stride * CORE_RATE / self._fs  # of the grid's clock, in true seconds
        late = observed.beats.position - marked.reshape(observed.beats.peak.shape)
        late = late[:, None, :, None] / self._fs
        return Features(
            by_beat(kernels.amplitude * scale, 0),
            by_beat(kernels.width * second, 1),
            by_beat(kernels.centre * second + late, 0),
            by_beat(kernels.offset[..., None] * scale, 0)[..., 0],
        )
