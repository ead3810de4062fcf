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
from ecgjax.execution.callers import own_settings
from ecgjax.execution.tiles import tiled
from ecgjax.methods.method import Method, algorithm_of
from ecgjax.methods.status import Status
from ecgjax.pipeline import streaming
from ecgjax.pipeline.plan import Plan

MEMORY_SECONDS = 20
HALF_HOP_SECONDS = 0.2
LOOKAHEAD_SECONDS = 0.55  # a P wave's phase depends on the R peak that follows it
FADE_SECONDS = 0.15
# Where the filter's state is carried on, five hops in six look only at the last few seconds.
# They use a model that is up to two seconds old, so a fit sees that much less.
HOPS_TO_A_FIT, RECENT_SECONDS, CARRIED_SECONDS = 6, 6, 2
WARM_UP_SECONDS = 10


class Stream:
    """Push samples in as they come, and get each back once, in order, at most `delay` s later.

    Time is the last axis; any others are independent signals. At every hop the beats and the
    baseline are brought up to date, and the model at least every few. Memory is constant, and the
    output does not depend on how the input was cut into chunks.
    """

    def __init__(
        self,
        fs: float,
        method: str | Method | None = None,
        *,
        params: Any = None,
        heart_rate: tuple[float, float] = arguments.HUMAN_HEART_RATE,
    ) -> None:
        """`method` is that of `params`, or else "diff-ekf"."""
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
        """The longest that a sample waits, in seconds of signal."""
        return (self._lookahead + self._hop) / self._fs

    @property
    def warm_up(self) -> float:
        """Seconds until the beat model has settled. Samples before then are less clean."""
        return WARM_UP_SECONDS / self._tempo

    @property
    def status(self) -> Int[np.ndarray, "*signals"]:
        """Each signal's Status over the last 20 s."""
        return self._status

    def push(self, chunk: Float[ArrayLike, "*signals n"]) -> Float[np.ndarray, "*signals m"]:
        """Take any number of samples, and return those that are ready."""
        samples = np.atleast_1d(
            arguments.as_numbers(np.atleast_1d(chunk)) if np.size(chunk) else chunk
        )
        if self._shape is None and samples.size:
            self._reset(samples.shape[:-1])
        elif samples.size and samples.shape[:-1] != self._shape:
            expected = (*self._waiting.shape[:-1], "any")
            raise ValueError(f"chunks must all have shape {expected}, not {samples.shape}")
        self._owed += samples.shape[-1]
        return self._advance(samples) if samples.size else self._waiting[..., :0]

    def flush(self) -> Float[np.ndarray, "*signals m"]:
        """Return the samples that are still held back, and start afresh."""
        shape = (*self._waiting.shape[:-1], self._lookahead + self._hop)
        padding = np.full(shape, np.nan, np.float32)
        rest = self._advance(padding) if self._owed else self._waiting[..., :0]
        self._reset(None)
        return rest

    def _reset(self, shape: tuple[int, ...] | None) -> None:
        self._shape, shape = shape, shape or ()
        self._past: Any = np.full((math.prod(shape), 1, self._memory), np.nan, np.float32)
        self._waiting = np.empty((*shape, 0), np.float32)
        self._draft = np.full((*shape, self._fade.size), np.nan, np.float32)
        self._status = np.full(shape, Status.MISSING)
        self._last: Any = None  # the last hop's outcome
        self._hops, self._owed, self._unborn = 0, 0, self._lookahead  # output from before the start

    def _advance(self, samples: np.ndarray) -> np.ndarray:
        waiting, ready = np.concatenate([self._waiting, samples], -1), [self._draft[..., :0]]
        hops = waiting.shape[-1] // self._hop
        for start in range(0, hops * self._hop, self._hop):
            ready.append(self._step(waiting[..., start : start + self._hop]))
        self._waiting = waiting[..., hops * self._hop :].copy()
        output = np.concatenate(ready, -1)[..., self._unborn :][..., : self._owed]
        self._unborn = max(self._unborn - hops * self._hop, 0)
        self._owed -= output.shape[-1]
        return output

    def _step(self, hop: np.ndarray) -> np.ndarray:
        """The next hop of output, faded in from the last step's draft of it to hide the join."""
        self._past = np.concatenate(
            [self._past[..., self._hop :], hop.reshape(-1, 1, self._hop)], -1
        )
        self._last, self._hops = self._outcome(), self._hops + 1
        self._status = self._last.status.reshape(hop.shape[:-1]).copy()
        samples = self._last.samples.reshape(*hop.shape[:-1], -1).copy()
        output, draft = samples[..., : self._hop], samples[..., self._hop :]
        joined = output[..., : draft.shape[-1]]
        joined += self._fade * (self._draft - joined)
        self._draft = draft
        return output

    @own_settings()
    def _outcome(self) -> streaming.Outcome:
        plan = self._whole.plan.for_params(self._method.params)
        past = offsets.removed(self._past, 2, jnp.result_type(float))

        def afresh() -> streaming.Outcome:
            whole = self._whole._replace(plan=plan)
            shared = jobs.shared_by(plan, self._method.params)
            return to_numpy(tiled(streaming.refit, plan.load)(past, hop=whole, shared=shared))

        if (
            self._hops % HOPS_TO_A_FIT == 0
            or self._last.carry is None
            or self._last.needs_refit.all()
        ):
            return afresh()
        _, status, carry, needs_refit = self._last
        rows = carry, past[..., -self._short.plan.grid.length :]
        detector = learned.packed("detector")
        carried = tiled(streaming.advance, plan.load)(*rows, detector=detector, hop=self._short)
        carried = to_numpy(carried)._replace(status=status)
        # Each signal decides for itself, so that it comes out as it would alone.
        if not (renew := needs_refit | carried.needs_refit).any():
            return carried
        return jax.tree.map(lambda new, old: np.where(renew, new.T, old.T).T, afresh(), carried)
