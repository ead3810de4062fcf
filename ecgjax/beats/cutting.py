"""Cutting a signal into rows that line up on their R peaks, and putting the rows back."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.beats.phase import beats_so_far
from ecgjax.execution.vectors import irfft, phasors, rfft, slices

BEFORE_SECONDS, AFTER_SECONDS = 0.4, 0.85
FADE_SECONDS = 0.1
BLOCK_SECONDS = 0.0625


class Rows(NamedTuple):
    """Where the beats of a signal at `rate` are. Unused slots come last."""

    position: Float[Array, " slots"]  # of each R peak, in fractional samples
    used: Bool[Array, " slots"]
    rate: float
    span: tuple[float, float] = (BEFORE_SECONDS, AFTER_SECONDS)

    @property
    def seconds(self) -> Float[np.ndarray, " width"]:
        """Each column's time from the R peak."""
        width = 8 * math.ceil(sum(self.span) * self.rate / 8 - 1e-9)
        return (np.arange(width) - self._lead_in) / self.rate

    @property
    def _lead_in(self) -> int:
        return round(self.span[0] * self.rate)

    def intervals(self) -> tuple[Float[Array, " slots"], Float[Array, " slots"]]:
        """Seconds since the beat before, and until the next; three where there is none."""
        gaps = jnp.where(self.used[1:], jnp.diff(self.position) / self.rate, 3)
        gaps = jnp.pad(jnp.minimum(gaps, 3), 1, constant_values=3)
        return gaps[:-1], gaps[1:]

    def shares(self, intervals: tuple[Array, Array] | None = None) -> Float[Array, "slots width"]:
        """How much of each sample belongs to each beat. Neighbours cross-fade before the P wave,
        and their shares sum to one unless a pause lies between them."""

        def next_beats(interval: Array, seconds_to_it: Array) -> Array:
            return _step((jnp.minimum(0.4 * interval, 0.3) - seconds_to_it) / FADE_SECONDS)

        since, until = (interval[:, None] for interval in intervals or self.intervals())
        time = jnp.asarray(self.seconds)
        ends = _step((self.span[1] - 0.6 * FADE_SECONDS - time) / FADE_SECONDS)
        own = next_beats(since, -time) * jnp.minimum(1 - next_beats(until, until - time), ends)
        return own * self.used[:, None]

    def weights(self, valid: Array, intervals: tuple[Array, Array] | None = None) -> Array:
        """For fitting a beat: over all of its fades too, or their samples would lag behind."""
        return jnp.minimum(4 * self.shares(intervals), 1) * valid

    def delay(self) -> Complex[Array, "slots bins"]:
        """What shifts a row's spectrum by the fraction of a sample that slicing leaves."""
        return phasors(self.fraction[:, None] * np.fft.rfftfreq(self.seconds.size))

    @property
    def fraction(self) -> Float[Array, " slots"]:
        return self.position - jnp.round(self.position)

    def _starts(self, length: int) -> Array:
        """In the signal padded by a row's width at each end."""
        start = jnp.round(self.position).astype(int) - self._lead_in + self.seconds.size
        return jnp.clip(start, 0, length + self.seconds.size)

    def slice(self, signal: Float[Array, " n"]) -> Float[Array, "slots width"]:
        """The rows, to the nearest sample."""
        width = self.seconds.size
        return slices(jnp.pad(signal, width), self._starts(signal.size), width)

    def overlay(self, rows: Float[Array, "slots width"], length: int) -> Float[Array, " length"]:
        """The sum of the rows, each where `slice` took it and no further than the next R peaks.

        A short block of the signal holds parts of two beats at most, so it is two slices added.
        """
        width, block = self.seconds.size, 2 ** max(round(math.log2(BLOCK_SECONDS * self.rate)), 0)
        first = np.arange(0, length, block)
        # A beat reaches closer to the next R peak than to the last, hence less than half a block.
        after = beats_so_far(self.position / block - 0.3, self.used, first.size)
        slot = jnp.stack([after, after + 1])  # the beats on both sides, counted from one
        starts = jnp.where(self.used, self._starts(length) - width, 2 * first.size * block)
        column = jnp.clip(first - jnp.pad(starts, 1)[slot], -block, width) + block
        padded = jnp.pad(rows, ((1, 1), (block, block)))
        pieces = slices(padded.ravel(), (slot * padded.shape[1] + column).ravel(), block)
        return (pieces[: first.size] + pieces[first.size :]).ravel()[:length]

    def cut(self, signal: Float[Array, " n"]) -> Float[Array, "slots width"]:
        """The rows, to a fraction of a sample."""
        return self.aligned(self.slice(signal))

    def aligned(self, rows: Float[Array, "slots width"]) -> Float[Array, "slots width"]:
        """Rows that `slice` gave, as `cut` would have given them."""
        return irfft(rfft(rows) * self.delay())

    def unaligned(self, rows: Float[Array, "slots width"]) -> Float[Array, "slots width"]:
        """Rows that `cut` gave, as `slice` would have given them."""
        return irfft(rfft(rows) * self.delay().conj())

    def paste(
        self, rows: Float[Array, "slots width"], elsewhere: Float[Array, " n"], aligned: bool = True
    ) -> Float[Array, " n"]:
        """The rows cross-faded into a signal, with `elsewhere` wherever no beat reaches."""
        rows = self.unaligned(rows) if aligned else rows
        shares, length = self.shares(), elsewhere.size
        covered = self.overlay(shares, length)
        pasted = self.overlay(shares * rows, length) / jnp.maximum(covered, 1)
        return pasted + jnp.maximum(1 - covered, 0) * elsewhere


def _step(x: Array) -> Array:
    """Smoothly from 0 at −½ to 1 at ½."""
    x = jnp.clip(x + 0.5, 0, 1)
    return x * x * (3 - 2 * x)
