"""Checking what the caller passed, with errors that say what to change."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ecgjax import learned
from ecgjax.api import offsets, padding
from ecgjax.api.layout import Layout
from ecgjax.api.offsets import Offsets
from ecgjax.beats.peaks import REFRACTORY_SECONDS, slots
from ecgjax.conditioning.baseline import BASELINES
from ecgjax.conditioning.grid import Grid, shared_rate
from ecgjax.execution.arrays import array_module, is_at_hand, to_numpy
from ecgjax.execution.budget import Load
from ecgjax.execution.callers import whole
from ecgjax.execution.tiles import tiled
from ecgjax.filters.params import Params, check_ranges
from ecgjax.methods.base import KernelChoice
from ecgjax.methods.method import Method, algorithm_of, is_built_in
from ecgjax.pipeline import derived_leads
from ecgjax.pipeline.derived_leads import Output
from ecgjax.pipeline.observing import DETECTORS
from ecgjax.pipeline.plan import MOST_LEADS, Plan, Shared
from ecgjax.windows import WINDOW_SECONDS, Windows

HUMAN_HEART_RATE = (30.0, 270.0)
LOWEST_RATE, HIGHEST_RATE = 40, 50_000  # Hz
MOST_KERNELS = 64

T = TypeVar("T")


class Options(TypedDict, total=False):
    """The keywords that `denoise`, `analyze`, `fit` and `tune` share. docs/api.md explains them."""

    axis: int
    lead_axis: int | None
    peaks: ArrayLike | None
    baseline: str
    detector: str
    kernels: KernelChoice
    heart_rate: tuple[float, float]
    window: float


@dataclass(frozen=True)
class Job:
    plan: Plan
    layout: Layout
    fs: float  # as it was given; the plan's may be rounded
    signals: Float[Array, "rows leads length"]
    peaks: Int[Array, "rows slots"] | None
    zeros: padding.Padding = None
    offsets: Offsets = None  # what was subtracted before the signals were rounded
    fetches: bool = False  # whether `run` brings an accelerator's results to the host

    def on_host(self) -> "Job":
        """For results that go on to NumPy code or to a file."""
        return replace(self, fetches=True)

    def run(
        self,
        chain: Callable[..., T],
        params: Any = None,
        networks: Sequence[str] = (),
        load: Load | None = None,
    ) -> T:
        """`networks` are those that the chain needs besides the detector's and the method's."""
        shared = shared_by(self.plan, params, *networks)
        run = tiled(chain, load or self.plan.load)
        results = run(self.signals, self.peaks, plan=self.plan, shared=shared)
        return to_numpy(results) if self.fetches else results

    def filter(self, chain: Callable[..., Output], params: Any) -> Output:
        """`run`, for a chain that applies the method and skips derived leads."""
        plan = self.plan.for_params(params)
        return replace(self, plan=plan).run(chain, params, load=derived_leads.load(plan))

    def restored(
        self, rows: Float[Array, "rows leads length"], with_offsets: bool = False
    ) -> Float[Array, "..."]:
        """In the signal's shape, with its padding."""
        values = offsets.restored(
            self.layout.from_rows(rows), self.offsets if with_offsets else None
        )
        return padding.filled(values, self.zeros, 0, is_ours=True)


def prepare(signals: ArrayLike, fs: float, method: str | Method, options: Options) -> Job:
    method = as_method(method)
    check_options(fs, method, options)
    signals, fs = as_numbers(signals), float(fs)
    layout, grid = layout_of(signals.shape, rate_for(method, fs), options)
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
    tempo = tempo_of(options.get("heart_rate", HUMAN_HEART_RATE))
    axis, lead_axis = _axes(shape, options.get("axis", -1), options.get("lead_axis"))
    windows = Windows(shape[axis], rate / tempo, float(options.get("window", WINDOW_SECONDS)))
    return Layout(shape, axis, lead_axis, windows), Grid(windows.length, rate, tempo)


def offsets_of(signals: Array, layout: Layout) -> Offsets:
    return offsets.find(whole(signals, layout.has_batch_first), layout.axis, jnp.result_type(float))


def job_of(
    plan: Plan,
    layout: Layout,
    fs: float,
    signals: Array,
    levels: Offsets,
    peaks: Array | None = None,
) -> Job:
    rows, zeros = rows_of(signals, layout, levels)
    return Job(plan, layout, fs, rows, peaks, zeros, levels)


def rows_of(
    signals: Array, layout: Layout, levels: Offsets
) -> tuple[Float[Array, "rows leads n"], padding.Padding]:
    """The windows, with NaN where the signals were padded with zeros; and where that was."""
    signals = whole(signals, layout.has_batch_first)
    zeros = padding.find(signals, layout.axis, layout.windows.fs)
    signals = offsets.converted(signals, levels, jnp.result_type(float))
    return layout.to_rows(padding.filled(signals, zeros, np.nan)), zeros


def shared_by(plan: Plan, params: Any, *networks: str) -> Shared:
    return Shared(params, learned.weights("detector", *plan.algorithm.networks, *networks))


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else Method.named(method)


def rate_for(method: str | Method, fs: float) -> float:
    """That the programs are compiled for. A user's filter may count on the exact one."""
    return fs if algorithm_of(as_method(method)).needs_exact_rate else shared_rate(fs)


def check_options(fs: Any, method: str | Method | None, options: Options) -> None:
    """All that can be told without the signal."""
    check_keywords(options)
    check_rate(fs, tempo_of(options.get("heart_rate", HUMAN_HEART_RATE)))
    seconds = options.get("window", WINDOW_SECONDS)
    if not _is_number(seconds) or not 10 <= seconds <= 600:
        raise ValueError(f"window must be from 10 to 600 seconds, not {seconds!r}")
    _check_choice("baseline", options.get("baseline", BASELINES[0]), BASELINES)
    _check_choice("detector", options.get("detector", "learned"), tuple(DETECTORS))
    if method is not None:
        _check_kernels(options.get("kernels"), as_method(method))
    axis, lead_axis = options.get("axis", -1), options.get("lead_axis")
    for name, value in (("axis", axis), ("lead_axis", 0 if lead_axis is None else lead_axis)):
        if not isinstance(value, numbers.Integral):
            raise ValueError(f"{name}={value!r} is not an axis; it must be a whole number")
    if axis == lead_axis:
        raise ValueError(f"axis and lead_axis are both {axis}; time and leads need one each")


def check_keywords(options: Options) -> None:
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"unknown keyword {unknown[0]!r}; the options are {known}")


def as_signals(signals: Any) -> Array:
    """In JAX's working precision: float32, unless the caller has enabled float64."""
    return as_numbers(signals).astype(jnp.result_type(float), copy=False)


def as_numbers(signals: Any) -> Array:
    """One array of real numbers, in the type that it has."""
    if isinstance(signals, np.ma.MaskedArray):
        signals = np.ma.filled(signals.astype(float), np.nan)
    xp = array_module(signals)
    try:
        signals = xp.asarray(signals if isinstance(signals, jax.Array) else np.asarray(signals))
    except (TypeError, ValueError) as error:
        raise TypeError(
            "the signal must be one array of numbers; pad signals of unequal length with NaN"
        ) from error
    if not any(jnp.issubdtype(signals.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"the signal must hold real numbers, not {signals.dtype}")
    if signals.ndim == 0:
        raise ValueError(f"the signal has no samples along time: its shape is {signals.shape}")
    return signals


def check_rate(fs: Any, tempo: float = 1.0) -> float:
    if isinstance(fs, jax.core.Tracer):
        raise TypeError("fs must be static under jit: close over it, or use static_argnames")
    if not _is_number(fs):
        raise TypeError(f"fs must be the sampling rate in Hz, not {fs!r}")
    lowest = LOWEST_RATE * tempo
    if not lowest <= fs <= HIGHEST_RATE:
        raise ValueError(f"fs must be in Hz, from {lowest:.0f} to {HIGHEST_RATE}, not {fs}")
    return float(fs)


def tempo_of(heart_rate: Any) -> float:
    """How many times faster than a human's this heart is."""
    if np.shape(heart_rate) != (2,) or not 0 < heart_rate[0] < heart_rate[1] <= 2000:
        raise ValueError(
            f"heart_rate must be (lowest, highest) in beats a minute, not {heart_rate!r}"
        )
    middle = math.sqrt(math.prod(heart_rate) / math.prod(HUMAN_HEART_RATE))
    return float(max(1, middle, heart_rate[1] / HUMAN_HEART_RATE[1]))


def resolve(method: str | Method, params: Any = None) -> Method:
    """With its params as arrays of one type, so that new values never compile anything anew."""
    if method == "auto" and isinstance(params, Params):
        method = params.method
    if params is None and isinstance(method, str):
        return _with_defaults(method, jax.dtypes.canonicalize_dtype(float))
    method = as_method(method)
    params = method.params if params is None else params
    if is_built_in(method):
        if not isinstance(params, Params):
            raise TypeError("params must come from default_params, load_params or tune")
        if method.name != params.method:
            raise ValueError(f"these params are for {params.method!r}, not for {method.name!r}")
    for part in jax.tree.leaves(params, lambda x: isinstance(x, Params)):
        if isinstance(part, Params):
            check_ranges(part)
    return method.with_params(_as_arrays(params))


@cache
def _with_defaults(name: str, _: np.dtype) -> Method:
    return jax.tree.map(partial(np.asarray, dtype=jnp.result_type(float)), Method.named(name))


def _as_arrays(params: Any) -> Any:
    """Whole numbers stay whole, but for those of a `Params`, which are never counts."""
    xp, real = array_module(params), jnp.result_type(float)

    def converted(part: Any) -> Any:
        if isinstance(part, Params):
            return jax.tree.map(lambda number: xp.asarray(number, real), part)
        dtype = part.dtype if isinstance(part, jax.Array) else np.asarray(part).dtype
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.number, jnp.bool_)):
            raise TypeError(f"params must hold only numbers and arrays of them, not {part!r}")
        return xp.asarray(part, real if jnp.issubdtype(dtype, jnp.floating) else None)

    return jax.tree.map(converted, params, is_leaf=lambda x: isinstance(x, Params))


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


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
    if not 0 < shape[lead_axis] <= MOST_LEADS:
        raise ValueError(f"lead_axis has {shape[lead_axis]} leads; it may have 1 to {MOST_LEADS}")
    return axis, lead_axis


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def _check_kernels(choice: Any, method: Method) -> None:
    if choice is None:
        return
    name, algorithm = method.name, algorithm_of(method)
    if not algorithm.has_kernels:
        raise ValueError(f"{name} has no kernels; leave kernels out, or choose another method")
    if isinstance(choice, str) and choice == "PQRST":
        if not algorithm.has_five_waves:
            raise ValueError(f'{name} places its own kernels; "PQRST" is for the Kalman filters')
    elif not isinstance(choice, numbers.Integral) or not 1 <= int(choice) <= MOST_KERNELS:
        raise ValueError(
            f'kernels must be a whole number from 1 to {MOST_KERNELS}, or "PQRST", not {choice!r}'
        )


def as_peaks(peaks: Any) -> Int[Array, "*hearts k"]:
    peaks = whole(array_module(peaks).asarray(peaks))
    if peaks.ndim == 0 or (peaks.size and peaks.dtype.kind not in "iu"):
        raise TypeError("peaks must be an array of whole sample indices, padded at the end with -1")
    return peaks


def _peak_rows(peaks: Any, layout: Layout, count: int) -> Int[Array, "rows slots"]:
    xp, peaks = array_module(peaks), as_peaks(peaks)
    try:
        peaks = xp.broadcast_to(peaks.astype(np.int32), (*layout.hearts, peaks.shape[-1]))
    except ValueError:
        raise ValueError(
            f"peaks has shape {peaks.shape}, but the signals need {(*layout.hearts, 'any')}"
        ) from None
    peaks = peaks.reshape(math.prod(layout.hearts), peaks.shape[-1])
    if is_at_hand(peaks):
        _check_peaks(to_numpy(peaks), layout.windows, count)
    return layout.windows.cut_peaks(peaks, count).reshape(-1, count)


def _check_peaks(peaks: np.ndarray, windows: Windows, count: int) -> None:
    if (peaks >= windows.samples).any() or (peaks < -1).any():
        raise ValueError(f"peaks must be sample indices from 0 to {windows.samples - 1}, or -1")
    if ((peaks[:, 1:] >= 0) & ((np.diff(peaks) <= 0) | (peaks[:, :-1] < 0))).any():
        raise ValueError("peaks must be ascending, with any padding of -1 at the end")
    if ((peaks[:, count:] >= 0) & (peaks[:, count:] - peaks[:, :-count] < windows.length)).any():
        raise ValueError(
            f"peaks come faster than {60 / REFRACTORY_SECONDS:.0f} a minute; pass heart_rate="
        )
