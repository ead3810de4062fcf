"""The results of `analyze` and `fit`."""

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
from ecgjax.execution.callers import library_settings
from ecgjax.methods import METHODS, leads
from ecgjax.methods.method import Method, is_built_in
from ecgjax.methods.status import with_unshared
from ecgjax.model import single_beat
from ecgjax.model.kernels import Kernels
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.plan import Plan


class Result(NamedTuple):
    """The result of `analyze`.

    Attributes:
        signal: The denoised ECGs, in the input's shape and unit.
        std: The standard deviation of each sample's error, in the same shape and unit.
        baseline: The baseline wander that was subtracted first, in the same shape and unit.
        peaks: Each record's R peaks as ascending sample indices, padded at the end with -1. The
            shape is the input's without its time and lead axes, followed by an axis of beats.
        status: A `Status` code for each signal, in the input's shape without its time axis.
    """

    signal: Float[Array, "..."]
    std: Float[Array, "..."]
    baseline: Float[Array, "..."]
    peaks: Int[Array, "*records k"]
    status: Int[Array, "..."]


class Features(NamedTuple):
    """The Gaussian kernels of each beat in `Model.peaks`, in order of time.

    The arrays have the signals' axes, then an axis of beats, and then one of kernels.

    Attributes:
        amplitude: Each kernel's height in the signal's unit, or zero if the kernel is unused.
        width: Each kernel's standard deviation in seconds.
        centre: Each kernel's position in seconds from the R peak.
        offset: The constant that is added to each beat, without an axis of kernels.
    """

    amplitude: Float[Array, "*signals k kernels"]
    width: Float[Array, "*signals k kernels"]
    centre: Float[Array, "*signals k kernels"]
    offset: Float[Array, "*signals k"]

    @library_settings()
    def rebuild(self, seconds: Float[ArrayLike, " n"]) -> Float[Array, "*signals k n"]:
        """Evaluate the sum of each beat's kernels.

        Args:
            seconds: The times from the R peak at which to evaluate it.

        Returns:
            The beats in the signal's unit, with an axis for `seconds` in place of the kernels'.
        """
        distance = (jnp.asarray(seconds) - self.centre[..., None]) / self.width[..., None]
        waves = self.amplitude[..., None] * jnp.exp(-(distance**2) / 2)
        return self.offset[..., None] + waves.sum(-2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """The result of `fit`, which belongs to the signals that it was fitted to.

    It is a pytree for use within one program, and has no file format. `phase`, `template` and
    `kernels` exist for the four extended Kalman filters and for a method of your own.
    """

    _rows: Fit
    # None for a built-in method's defaults, whose scalars would be leaves without an axis of rows.
    _params: Any
    _offsets: Offsets
    _structure: Any = field(metadata={"static": True})  # the method's pytree structure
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
        """The name of the method."""
        return self._method().name

    @property
    @library_settings()
    def baseline(self) -> Float[Array, "..."]:
        """The baseline wander, in the signals' shape and unit."""
        wander = self._layout.from_rows(self._rows.observed.baseline)
        return to_jax(offsets.with_offsets_added(wander, self._offsets))

    @property
    @library_settings()
    def peaks(self) -> Int[Array, "*records k"]:
        """Each record's R peaks as ascending sample indices, padded at the end with -1."""
        return to_jax(peaks_of(self._layout, self._rows.observed.beats))

    @property
    @library_settings()
    def status(self) -> Int[Array, "..."]:
        """A `Status` code for each signal."""
        codes, sharing = self._rows.observed.status, self._rows.observed.beats.sharing
        codes = codes if sharing is None else with_unshared(codes, sharing.leads_differ)
        return to_jax(status_of(self._layout, codes))

    @property
    @library_settings()
    def phase(self) -> Float[Array, "..."]:
        """The cardiac phase of each sample in radians, from −π to π and zero at each R peak."""
        xp, phase = array_module(self._rows), self._mean_beat().phase
        # Cross-fade the windows' sines and cosines. Fading from π to −π would pass through zero.
        return to_jax(xp.arctan2(*(self._layout.from_rows(f(phase)) for f in (xp.sin, xp.cos))))

    @property
    @library_settings()
    def template(self) -> Float[Array, "..."]:
        """The sum of the kernels at each sample's phase, in the signals' shape and unit."""
        scale = self._rows.observed.scale[..., None]
        return to_jax(self._layout.from_rows(scale * self._mean_beat().template))

    @property
    @library_settings()
    def kernels(self) -> Kernels:
        """The `Kernels` of each window's mean beat, in order of phase.

        Their shape is (records..., leads, windows, kernels), without the leads unless `lead_axis`
        was given. With `kernels="PQRST"`, each of the five kernels is limited to the times and
        widths of its wave. Phase is zero at the largest deflection of the QRS, so that deflection
        is "R" even if it points down. An absent wave gets a small kernel, and without usable beats
        all amplitudes are zero.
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
    @library_settings()
    def features(self) -> Features:
        """The `Features` of every beat, for the method "gaussians".

        The records' axes come first, and then the leads' axis if `lead_axis` was given.
        """
        layout, grid, (observed, fitted) = self._layout, self._plan.grid, self._rows
        if not isinstance(fitted, single_beat.Fitted):
            raise AttributeError(f'{self.method} fits no single beats; use method="gaussians"')
        kernels = fitted.kernels
        xp, scale = array_module(kernels), observed.scale[..., None, None]
        by_window = marks.aligned_peaks(layout, observed.beats)
        peaks, source = layout.windows.join_peaks(by_window)

        def by_beat(rows: Float[Array, "rows leads slots kernels"], unused: float) -> Array:
            beats = xp.where(peaks[:, None, :, None] >= 0, layout.in_order(rows, source), unused)
            return to_jax(beats.reshape(*self._signals, *beats.shape[2:]))

        second = grid.stride * CORE_RATE / self._fs  # real seconds in a second of the kernels
        fraction = observed.beats.position - by_window.reshape(observed.beats.peak.shape)
        fraction = fraction[:, None, :, None] / self._fs
        return Features(
            by_beat(kernels.amplitude * scale, 0),
            by_beat(kernels.width * second, 1),
            by_beat(kernels.centre * second + fraction, 0),
            by_beat(kernels.offset[..., None] * scale, 0)[..., 0],
        )
