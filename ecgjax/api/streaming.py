"""Denoising a signal as it arrives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ecgjax import learned
from ecgjax.api import arguments, jobs, offsets
from ecgjax.conditioning.baseline import BASELINES
from ecgjax.conditioning.grid import Grid
from ecgjax.execution import forks
from ecgjax.execution.arrays import to_numpy
from ecgjax.execution.callers import library_settings
from ecgjax.execution.tiles import tiled
from ecgjax.methods.method import Method, algorithm_of
from ecgjax.methods.status import Status
from ecgjax.pipeline import streaming
from ecgjax.pipeline.plan import Plan

MEMORY_SECONDS = 20  # the model is fitted to this much of the past
HALF_HOP_SECONDS = 0.2  # output is produced in blocks, called hops, of twice this length
# A hop waits for this much later signal, since a P wave's phase depends on the next R peak.
LOOKAHEAD_SECONDS = 0.55
FADE_SECONDS = 0.15  # the cross-fade from one hop to the next
# A causal filter is refitted every `HOPS_PER_FIT` hops. The hops in between continue from its
# state, and detect beats in the last `RECENT_SECONDS` only. Their model is up to
# `CARRIED_SECONDS` old, so for a causal filter `MEMORY_SECONDS` is reduced by that much.
HOPS_PER_FIT, RECENT_SECONDS, CARRIED_SECONDS = 6, 6, 2
WARM_UP_SECONDS = 10


class Stream:
    """Denoise signals as they arrive.

    Each sample comes back once and in order, at most `delay` seconds later. The baseline and the
    beats are updated every 0.4 s. Memory is constant, and the output does not depend on how the
    input is cut into chunks.

    Args:
        fs: The sampling rate in Hz.
        method: The name of a built-in method, or a `Method`. By default it is the method of
            `params`, or "diff-ekf" without them.
        params: The method's parameters; by default `default_params(method)`.
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute. Pass
            `(400, 800)` for a mouse.

    Examples:
        >>> import ecgjax
        >>> signal = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal[0, :512]
        >>> stream = ecgjax.Stream(128)
        >>> parts = [stream.push(signal[:200]), stream.push(signal[200:]), stream.flush()]
        >>> sum(len(part) for part in parts)
        512
    """

    def __init__(
        self,
        fs: float,
        method: str | Method | None = None,
        *,
        params: Any = None,
        heart_rate: tuple[float, float] = arguments.HUMAN_HEART_RATE,
    ) -> None:
        forks.check()
        self._method = arguments.resolve(
            method or ("diff-ekf" if params is None else "auto"), params
        )
        self._tempo = arguments.time_scale_of(heart_rate)
        self._fs = arguments.check_rate(fs, self._tempo)
        algorithm, rate = algorithm_of(self._method), arguments.rate_for(self._method, self._fs)
        memory = MEMORY_SECONDS - CARRIED_SECONDS * bool(algorithm.causal_filter)
        seconds = memory, RECENT_SECONDS, HALF_HOP_SECONDS, LOOKAHEAD_SECONDS, FADE_SECONDS
        self._memory, recent, half, self._lookahead, fade = (
            round(x * rate / self._tempo) for x in seconds
        )
        self._hop, stop = 2 * half, self._memory - self._lookahead
        grid = Grid(self._memory, rate, self._tempo)
        plan = Plan(algorithm, grid, BASELINES[0], "learned", None, 1)
        self._whole = streaming.Hop(plan, stop - self._hop, stop, stop + fade)
        self._short = self._whole.within(recent)
        self._fade = np.linspace(1, 0, fade, endpoint=False, dtype=np.float32)
        self._reset(None)

    @property
    def delay(self) -> float:
        """The longest time that a sample is held back, in seconds of signal."""
        return (self._lookahead + self._hop) / self._fs

    @property
    def warm_up(self) -> float:
        """The seconds until the beat model has settled. Earlier samples keep more noise."""
        return WARM_UP_SECONDS / self._tempo

    @property
    def status(self) -> Int[np.ndarray, "*signals"]:
        """The `Status` code of each signal at its latest fit, which covers about the last 20 s."""
        return self._status

    def push(self, chunk: Float[ArrayLike, "*signals n"]) -> Float[np.ndarray, "*signals m"]:
        """Add samples, and return the denoised ones that are ready.

        Args:
            chunk: Any number of samples, with time on the last axis. Other axes are independent
                signals, and must be the same in every chunk. NaN marks a missing sample.

        Returns:
            The next denoised samples, which may be none, in the unit of `chunk`.
        """
        samples = np.atleast_1d(
            arguments.as_numbers(np.atleast_1d(chunk)) if np.size(chunk) else chunk
        )
        if self._shape is None and samples.size:
            self._reset(samples.shape[:-1])
        elif samples.size and samples.shape[:-1] != self._shape:
            expected = (*self._waiting.shape[:-1], "any")
            raise ValueError(f"chunks must all have shape {expected}, not {samples.shape}")
        self._pending += samples.shape[-1]
        return self._advance(samples) if samples.size else self._waiting[..., :0]

    def flush(self) -> Float[np.ndarray, "*signals m"]:
        """End the signals, and reset the stream for new ones.

        Returns:
            The denoised samples that were still held back.
        """
        shape = (*self._waiting.shape[:-1], self._lookahead + self._hop)
        padding = np.full(shape, np.nan, np.float32)
        rest = self._advance(padding) if self._pending else self._waiting[..., :0]
        self._reset(None)
        return rest

    def _reset(self, shape: tuple[int, ...] | None) -> None:
        self._shape, shape = shape, shape or ()
        self._past: Any = np.full((math.prod(shape), 1, self._memory), np.nan, np.float32)
        self._waiting = np.empty((*shape, 0), np.float32)
        self._overlap = np.full((*shape, self._fade.size), np.nan, np.float32)
        self._status = np.full(shape, Status.MISSING)
        self._last: Any = None  # the last hop's outcome
        self._hops, self._pending = 0, 0
        self._to_discard = self._lookahead  # the first output lies before the signal's start

    def _advance(self, samples: np.ndarray) -> np.ndarray:
        waiting, ready = np.concatenate([self._waiting, samples], -1), [self._overlap[..., :0]]
        hops = waiting.shape[-1] // self._hop
        for start in range(0, hops * self._hop, self._hop):
            ready.append(self._step(waiting[..., start : start + self._hop]))
        self._waiting = waiting[..., hops * self._hop :].copy()
        output = np.concatenate(ready, -1)[..., self._to_discard :][..., : self._pending]
        self._to_discard = max(self._to_discard - hops * self._hop, 0)
        self._pending -= output.shape[-1]
        return output

    def _step(self, hop: np.ndarray) -> np.ndarray:
        """Return the next hop of output, cross-faded with the previous hop's overlap."""
        self._past = np.concatenate(
            [self._past[..., self._hop :], hop.reshape(-1, 1, self._hop)], -1
        )
        self._last, self._hops = self._outcome(), self._hops + 1
        self._status = self._last.status.reshape(hop.shape[:-1]).copy()
        samples = self._last.samples.reshape(*hop.shape[:-1], -1).copy()
        output, overlap = samples[..., : self._hop], samples[..., self._hop :]
        joined = output[..., : overlap.shape[-1]]
        joined += self._fade * (self._overlap - joined)
        self._overlap = overlap
        return output

    @library_settings()
    def _outcome(self) -> streaming.Outcome:
        plan = self._whole.plan.for_params(self._method.params)
        past = offsets.removed(self._past, 2, jnp.result_type(float))

        def refit() -> streaming.Outcome:
            whole = self._whole._replace(plan=plan)
            shared = jobs.shared_by(plan, self._method.params)
            return to_numpy(tiled(streaming.refit, plan.load)(past, hop=whole, shared=shared))

        is_due = self._hops % HOPS_PER_FIT == 0
        if is_due or self._last.carry is None or self._last.needs_refit.all():
            return refit()
        _, status, carry, needs_refit = self._last
        rows = carry, past[..., -self._short.plan.grid.length :]
        detector = learned.packed("detector")
        carried = tiled(streaming.advance, plan.load)(*rows, detector=detector, hop=self._short)
        carried = to_numpy(carried)._replace(status=status)
        # Only signals that need the new fit use it, so that no output depends on another signal.
        if not (is_stale := needs_refit | carried.needs_refit).any():
            return carried
        return jax.tree.map(lambda new, old: np.where(is_stale, new.T, old.T).T, refit(), carried)
