"""Computing one hop of a stream, which is its next block of output, from its recent past.

A causal Kalman filter is refitted every few hops. In between it continues from its state through
the new samples alone, unless the signal has changed. Any other method is refitted on every hop.
"""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ecgjax.beats import phase as phases
from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.compiling import stage
from ecgjax.execution.packing import Packed, pack
from ecgjax.filters.dynamics import Input, Params
from ecgjax.learned import Networks
from ecgjax.methods import kalman, leads
from ecgjax.methods.base import Filtered, Window
from ecgjax.model import mean_beat
from ecgjax.model.kernels import Kernels
from ecgjax.pipeline import filtering
from ecgjax.pipeline.filtering import Fit
from ecgjax.pipeline.observing import Observed, observe_off_model, window_of
from ecgjax.pipeline.plan import Plan, Shared

SAME_BEAT_SECONDS = 0.08  # peaks from two windows that are closer than this are one beat
MAX_SCALE_CHANGE = 1.4  # a change of amplitude by this factor calls for a new fit
FEW_BEATS = 10  # a model that was fitted to fewer beats is refitted at each new beat


class Hop(NamedTuple):
    """The samples of a window that one hop computes.

    Those from `start` to `stop` are the output. Those from `stop` to `end` overlap the next hop.
    """

    plan: Plan
    start: int
    stop: int
    end: int

    @property
    def filter(self) -> ModuleType:
        assert self.plan.algorithm.causal_filter
        return self.plan.algorithm.causal_filter

    def within(self, length: int) -> "Hop":
        """Return this hop, with indices into a window of only the last `length` samples."""
        grid, older = self.plan.grid, self.plan.grid.length - length
        plan = self.plan._replace(grid=dataclasses.replace(grid, length=length))
        return Hop(plan, self.start - older, self.stop - older, self.end - older)


class Carry(NamedTuple):
    params: Params  # the result of `per_sample` at the stream's sampling rate
    kernels: Kernels
    scale: Float[Array, ""]
    interval: Float[Array, ""]
    beats: Beats  # those that the kernels were fitted to, with positions from the window's end
    usable: Bool[Array, ""]
    state: Any  # the filter's state after the hop's output, before the overlap


class Outcome(NamedTuple):
    samples: Float[Array, " hop_and_overlap"]
    status: Int[Array, ""]
    carry: Packed | None = None
    needs_refit: Bool[Array, ""] | None = None  # whether the model does not suit the latest samples


def refit(past: Float[Array, "rows 1 n"], *, hop: Hop, shared: Shared) -> Outcome:
    """Fit the model to the window, and filter the hop."""
    model, algorithm = filtering.fit(past, None, plan=hop.plan, shared=shared), hop.plan.algorithm
    if algorithm.causal_filter:
        return _restart(model, past, params=shared.params, hop=hop)
    networks = shared.networks_of(algorithm)
    return _filter_and_cut(model, past, params=shared.params, networks=networks, hop=hop)


@stage
def _filter_and_cut(
    model: Fit, signals: Float[Array, "1 n"], *, params: Any, networks: Networks, hop: Hop
) -> Outcome:
    (signal,) = filtering.apply_row(
        model, signals, params=params, networks=networks, plan=hop.plan, wanted="signal"
    )
    return Outcome(signal[0, hop.start : hop.end], model.observed.status[0])


@stage
def _restart(model: Fit, signals: Float[Array, "1 n"], *, params: Params, hop: Hop) -> Outcome:
    observed, fitted = model
    grid, window = hop.plan.grid, window_of(observed, signals)
    fitted = jax.tree.map(lambda x: x[0], fitted)
    fitted = leads.Fitted(*fitted[:2], *(table[: hop.end] for table in fitted[2:]))
    params = params.per_sample(grid.fs)
    state = hop.filter.init(params, fitted.levels)
    samples, state = _filter(hop, params, state, fitted, observed, window, signals)
    beats = Beats(window.beats.peak, window.beats.position - grid.length)
    interval = phases.rhythm(window.beats, grid).interval
    carry = Carry(
        params, fitted.kernels, observed.scale[0], interval, beats, window.usable[0], state
    )
    return Outcome(samples, observed.status[0], pack(carry), _is_off_model(hop, observed))


@stage
def advance(packed: Packed, signals: Float[Array, "1 n"], *, detector: Packed, hop: Hop) -> Outcome:
    """Filter the hop with the carried model and state, and report whether a new fit is needed."""
    carry, grid, shared = (
        packed.unpack(),
        hop.plan.grid,
        Shared(None, {"detector": detector.unpack()}),
    )
    now = observe_off_model(signals[None], None, plan=hop.plan, shared=shared)
    now = jax.tree.map(lambda x: x[0], now)
    known = carry.beats._replace(position=carry.beats.position - (hop.stop - hop.start))
    observed = now._replace(scale=carry.scale[None], beats=_lined_up(now.beats, known, grid))
    window = window_of(observed, signals)

    # The previous hop's last sample is included, since its baseline and phase have changed.
    phase = phases.assign(window.beats, carry.interval, grid)[hop.start - 1 : hop.end]
    tables = mean_beat.interpolate(carry.kernels, phase, 2 * jnp.pi / carry.interval)
    fitted = leads.Fitted(carry.kernels, carry.state.levels, phase, *tables)
    samples, state = _filter(hop, carry.params, carry.state, fitted, observed, window, signals)

    newest = [jnp.max(b.position, where=b.used, initial=-jnp.inf) for b in (window.beats, known)]
    has_new_beat = newest[0] - grid.length > newest[1] + SAME_BEAT_SECONDS * grid.fs
    scales = jnp.append(now.scale, carry.scale)
    needs_refit = (
        _is_off_model(hop, now)
        | (window.usable[0] != carry.usable)
        | (scales.max() > MAX_SCALE_CHANGE * scales.min())
        | (has_new_beat & (known.used.sum() < FEW_BEATS))
    )
    packed = pack(carry._replace(beats=known, state=state))
    return Outcome(samples, now.status[0], packed, needs_refit)


def _is_off_model(hop: Hop, observed: Observed) -> Bool[Array, ""]:
    assert observed.off_model is not None
    return observed.off_model[0, hop.start :].any()


def _filter(
    hop: Hop,
    params: Params,
    state: Any,
    fitted: leads.Fitted,
    observed: Observed,
    window: Window,
    signals: Array,
) -> tuple[Float[Array, " hop_and_overlap"], Any]:
    """Return the hop's denoised samples with their overlap, and the state before that overlap.

    The filter runs over the samples that `fitted` covers. `state` is its state after the first one.
    """
    module, first = hop.filter, hop.end - fitted.phase.size
    samples, valid = (x[0, first : hop.end] for x in window[:2])
    inputs = leads.lead_of(fitted, samples, valid, hop.plan.grid.fs).inputs
    last, new, overlap = (
        jax.tree.map(lambda x, at=at: x[at], inputs)
        for at in (0, slice(1, hop.stop - first), slice(hop.stop - first, None))
    )
    state = _after(state, last)
    state, new = kalman.resume(module, params, state, new)
    departure = jnp.append(new, kalman.resume(module, params, state, overlap)[1])
    signal = jnp.pad(fitted.template[1:] + departure, (first + 1, hop.plan.grid.length - hop.end))
    (signal,) = filtering.in_units(Filtered(signal[None]), "signal", observed, window, signals)
    return signal[0, hop.start : hop.end], state


def _after(state: Any, sample: Input) -> Any:
    """Return `state` with its copies of the last input, such as `slope`, taken from `sample`."""
    return state._replace(**{k: v for k, v in sample._asdict().items() if k in state._fields})


def _lined_up(beats: Beats, known: Beats, grid: Grid) -> Beats:
    """Shift the beats to agree with those that the kernels were fitted to.

    Each window marks the QRS at a slightly different point.
    """
    apart = beats.position[:, None] - grid.length - known.position
    same = beats.used[:, None] & known.used & (jnp.abs(apart) < SAME_BEAT_SECONDS * grid.fs)
    return beats._replace(position=beats.position - jnp.sum(apart * same) / nonzero(same.sum()))
