"""Preparing a call for the pipeline.

The pipeline works on rows, each of which is one window of all the leads of one record.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax import learned
from ecgjax.api import arguments, padding
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.layout import Layout
from ecgjax.api.offsets import Offsets, converted, find_offsets, with_offsets_added
from ecgjax.beats.peaks import FASTEST, slots
from ecgjax.conditioning.baseline import BASELINES
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.arrays import array_module, is_concrete, to_numpy
from ecgjax.execution.budget import Load
from ecgjax.execution.callers import unsharded
from ecgjax.execution.tiles import tiled
from ecgjax.methods.method import Method, algorithm_of
from ecgjax.pipeline import derived_leads
from ecgjax.pipeline.derived_leads import Output
from ecgjax.pipeline.plan import MAX_LEADS, Plan, Shared
from ecgjax.windows import WINDOW_SECONDS, Windows

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """A call's signals as rows, with its static settings and the layout for joining the results."""

    plan: Plan
    layout: Layout
    fs: float  # the exact sampling rate; the plan's may be rounded
    signals: Float[Array, "rows leads length"]
    peaks: Int[Array, "rows slots"] | None
    zeros: padding.Padding = None  # where the caller's signals were padded with zeros
    offsets: Offsets = None  # DC offsets, subtracted before the conversion to floats
    to_host: bool = False  # whether `run` brings an accelerator's results to the host

    def on_host(self) -> "Job":
        """Return a job whose results are NumPy arrays, for further NumPy code or for a file."""
        return replace(self, to_host=True)

    def run(
        self,
        chain: Callable[..., T],
        params: Any = None,
        networks: Sequence[str] = (),
        load: Load | None = None,
    ) -> T:
        """Run a chain of the pipeline on all rows.

        `networks` names further shipped weights. The detector's and the method's are always passed.
        """
        shared = shared_by(self.plan, params, *networks)
        run = tiled(chain, load or self.plan.load)
        results = run(self.signals, self.peaks, plan=self.plan, shared=shared)
        return to_numpy(results) if self.to_host else results

    def filter(self, chain: Callable[..., Output], params: Any) -> Output:
        """Like `run`, for a chain that applies the method and skips derived leads."""
        plan = self.plan.for_params(params)
        return replace(self, plan=plan).run(chain, params, load=derived_leads.load(plan))

    def restored(
        self, rows: Float[Array, "rows leads length"], with_offsets: bool = False
    ) -> Float[Array, "..."]:
        """Join the windows into the caller's shape, with zeros where the input was zero-padded."""
        values = with_offsets_added(
            self.layout.from_rows(rows), self.offsets if with_offsets else None
        )
        return padding.filled(values, self.zeros, 0, in_place=True)


def prepare(signals: ArrayLike, fs: float, method: str | Method, options: Options) -> Job:
    """Check a call's arguments, and cut its signals and peaks into rows."""
    method = arguments.as_method(method)
    arguments.check_options(fs, method, options)
    signals, fs = arguments.as_numbers(signals), float(fs)
    layout, grid = layout_of(signals.shape, arguments.rate_for(method, fs), options)
    kernels = options.get("kernels")
    plan = Plan(
        algorithm_of(method),
        grid,
        options.get("baseline", BASELINES[0]),
        options.get("detector", "learned"),
        int(kernels) if isinstance(kernels, numbers.Integral) else kernels,
        layout.leads,
    )
    peaks = options.get("peaks")
    rows = None if peaks is None else _peak_rows(peaks, layout, slots(plan.grid))
    return job_of(plan, layout, fs, signals, offsets_of(signals, layout), rows)


def layout_of(shape: tuple[int, ...], rate: float, options: Options) -> tuple[Layout, Grid]:
    time_scale = arguments.time_scale_of(options.get("heart_rate", HUMAN_HEART_RATE))
    axis, lead_axis = _axes(shape, options.get("axis", -1), options.get("lead_axis"))
    windows = Windows(shape[axis], rate / time_scale, float(options.get("window", WINDOW_SECONDS)))
    return Layout(shape, axis, lead_axis, windows), Grid(windows.length, rate, time_scale)


def offsets_of(signals: Array, layout: Layout) -> Offsets:
    return find_offsets(
        unsharded(signals, layout.has_batch_first), layout.axis, jnp.result_type(float)
    )


def job_of(
    plan: Plan,
    layout: Layout,
    fs: float,
    signals: Array,
    offsets: Offsets,
    peaks: Array | None = None,
) -> Job:
    rows, zeros = rows_of(signals, layout, offsets)
    return Job(plan, layout, fs, rows, peaks, zeros, offsets)


def rows_of(
    signals: Array, layout: Layout, offsets: Offsets
) -> tuple[Float[Array, "rows leads n"], padding.Padding]:
    """Return the rows, with NaN in place of zero padding, and the mask of that padding."""
    signals = unsharded(signals, layout.has_batch_first)
    zeros = padding.find(signals, layout.axis, layout.windows.fs)
    signals = converted(signals, offsets, jnp.result_type(float))
    return layout.to_rows(padding.filled(signals, zeros, np.nan)), zeros


def shared_by(plan: Plan, params: Any, *networks: str) -> Shared:
    """Collect the parameters and the network weights that all rows share."""
    return Shared(params, learned.weights("detector", *plan.algorithm.networks, *networks))


def _axes(shape: tuple[int, ...], axis: Any, lead_axis: Any) -> tuple[int, int | None]:
    def checked(name: str, value: Any) -> int:
        if not -len(shape) <= value < len(shape):
            raise ValueError(f"{name}={value!r} is not an axis of a signal of shape {shape}")
        return int(value) % len(shape)

    axis = checked("axis", axis)
    if not shape[axis]:
        raise ValueError(f"the signal has no samples along time: its shape is {shape}")
    if shape[axis] <= 16 and max(shape) >= 1000:
        raise ValueError(
            f"the time axis has {shape[axis]} samples in a signal of shape {shape}; "
            "say which axis is time with axis="
        )
    if lead_axis is None:
        return axis, None
    lead_axis = checked("lead_axis", lead_axis)
    if lead_axis == axis:
        raise ValueError(f"axis and lead_axis are both {axis}; time and leads need one each")
    if not 0 < shape[lead_axis] <= MAX_LEADS:
        raise ValueError(f"lead_axis has {shape[lead_axis]} leads; it may have 1 to {MAX_LEADS}")
    return axis, lead_axis


def _peak_rows(peaks: Any, layout: Layout, count: int) -> Int[Array, "rows slots"]:
    xp, peaks = array_module(peaks), arguments.as_peaks(peaks)
    try:
        peaks = xp.broadcast_to(peaks.astype(np.int32), (*layout.records, peaks.shape[-1]))
    except ValueError:
        raise ValueError(
            f"peaks has shape {peaks.shape}, but the signals need {(*layout.records, 'any')}"
        ) from None
    peaks = peaks.reshape(math.prod(layout.records), peaks.shape[-1])
    if is_concrete(peaks):
        _check_peaks(to_numpy(peaks), layout.windows, count)
    return layout.windows.cut_peaks(peaks, count).reshape(-1, count)


def _check_peaks(peaks: np.ndarray, windows: Windows, count: int) -> None:
    if (peaks >= windows.samples).any() or (peaks < -1).any():
        raise ValueError(f"peaks must be sample indices from 0 to {windows.samples - 1}, or -1")
    if ((peaks[:, 1:] >= 0) & ((np.diff(peaks) <= 0) | (peaks[:, :-1] < 0))).any():
        raise ValueError("peaks must be ascending, with any padding of -1 at the end")
    if ((peaks[:, count:] >= 0) & (peaks[:, count:] - peaks[:, :-count] < windows.length)).any():
        raise ValueError(f"peaks come faster than {FASTEST} a minute; pass heart_rate=")
