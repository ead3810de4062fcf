"""Denoising a signal as it arrives."""

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ecgjax.api import arguments, functions
from ecgjax.execution import forks
from ecgjax.execution.callers import own_settings
from ecgjax.filters.params import Params
from ecgjax.methods.status import Status

MEMORY_SECONDS = 20
HOP_SECONDS = 0.2
LOOKAHEAD_SECONDS = 0.55  # a P wave's phase depends on the R peak that follows it
WARM_UP_SECONDS = 10


class Stream:
    """Push samples in as they come, and get each back once, in order, at most `delay` s later.

    Time is the last axis; any others are independent signals. At every hop the beats, the model
    and the filter are brought up to date from the last 20 s, so memory is constant, and the output
    does not depend on how the input was cut into chunks.
    """

    def __init__(
        self,
        fs: float,
        method: str | None = None,
        *,
        params: Params | None = None,
        heart_rate: tuple[float, float] = arguments.HUMAN_HEART_RATE,
    ) -> None:
        """`method` is that of `params`, or else "diff-ekf"."""
        forks.check()
        self._params = functions.resolve_params(
            params, method or ("auto" if params else "diff-ekf")
        )
        self._options: arguments.Options = {"heart_rate": heart_rate}
        self._tempo = arguments.tempo_of(heart_rate)
        self._fs = arguments.check_rate(fs, self._tempo)
        seconds = np.array([MEMORY_SECONDS, HOP_SECONDS, LOOKAHEAD_SECONDS])
        self._memory, self._hop, self._lookahead = map(round, seconds * self._fs / self._tempo)
        self._reset(None)

    @property
    def delay(self) -> float:
        """The longest that a sample waits, in seconds of signal."""
        return (self._lookahead + 2 * self._hop) / self._fs

    @property
    def warm_up(self) -> float:
        """Seconds until the beat model has settled. Samples before then are less clean."""
        return WARM_UP_SECONDS / self._tempo

    @property
    def status(self) -> Int[np.ndarray, "*signals"]:
        """Each signal's Status over the last 20 s."""
        return self._status

    @own_settings()
    def push(self, chunk: Float[ArrayLike, "*signals n"]) -> Float[np.ndarray, "*signals m"]:
        """Take any number of samples, and return those that are ready."""
        samples = np.atleast_1d(
            arguments.as_signals(np.atleast_1d(chunk)) if np.size(chunk) else chunk
        )
        if self._shape is None and samples.size:
            self._reset(samples.shape[:-1])
        elif samples.size and samples.shape[:-1] != self._shape:
            raise ValueError(
                f"chunks must all have shape {(*self._past.shape[:-1], 'any')}, not {samples.shape}"
            )
        self._owed += samples.shape[-1]
        return self._advance(samples) if samples.size else self._waiting[..., :0]

    @own_settings()
    def flush(self) -> Float[np.ndarray, "*signals m"]:
        """Return the samples that are still held back, and start afresh."""
        padding = (*self._waiting.shape[:-1], self._lookahead + 2 * self._hop)
        rest = self._advance(np.full(padding, np.nan)) if self._owed else self._waiting[..., :0]
        self._reset(None)
        return rest

    def _reset(self, shape: tuple[int, ...] | None) -> None:
        self._shape, shape = shape, shape or ()
        self._past = np.full((*shape, self._memory), np.nan)
        self._waiting = np.empty((*shape, 0), np.float32)
        self._draft = np.full((*shape, self._hop), np.nan, np.float32)
        self._status = np.full(shape, Status.MISSING)
        self._owed, self._unborn = 0, self._lookahead + self._hop  # output from before the start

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
        self._past = np.concatenate([self._past[..., self._hop :], hop], -1)
        job = arguments.prepare(self._past, self._fs, self._params.method, self._options)
        clean, self._status = map(np.asarray, functions.denoise_job(job, self._params))
        final, draft = np.split(
            clean[..., -self._lookahead - 2 * self._hop : -self._lookahead], 2, -1
        )
        fade = np.linspace(0, 1, self._hop, dtype=final.dtype)
        output, self._draft = self._draft + fade * (final - self._draft), draft
        return output
