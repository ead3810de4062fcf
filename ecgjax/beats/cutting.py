"""Cutting a signal into one row for each beat, aligned on the R peaks, and joining the rows."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Shaped

from ecgjax.beats.phase import cumulative_beats
from ecgjax.execution.vectors import irfft, phasors, rfft, slices

BEFORE_SECONDS, AFTER_SECONDS = 0.4, 0.85  # the default extent of a row around its R peak
FADE_SECONDS = 0.1  # the length of the cross-fade between two beats
BLOCK_SECONDS = 0.0625  # `overlay` assembles the signal from blocks of about this length


class Rows(NamedTuple):
    """The positions of the beats in a signal at the sampling rate `rate`.

    The arrays have a fixed number of slots, each for one beat. The unused slots come last.
    """

    position: Float[Array, " slots"]  # of each R peak, in fractional samples
    used: Bool[Array, " slots"]
    rate: float
    span: tuple[float, float] = (BEFORE_SECONDS, AFTER_SECONDS)  # before and after the R peak

    @property
    def seconds(self) -> Float[np.ndarray, " width"]:
        """The time of each column of a row, relative to the R peak."""
        width = 8 * math.ceil(sum(self.span) * self.rate / 8 - 1e-9)
        return (np.arange(width) - self._lead_in) / self.rate

    @property
    def _lead_in(self) -> int:
        return round(self.span[0] * self.rate)

    def intervals(self) -> tuple[Float[Array, " slots"], Float[Array, " slots"]]:
        """Return the RR intervals before and after each beat: at most 3 s, and 3 s if missing."""
        gaps = jnp.where(self.used[1:], jnp.diff(self.position) / self.rate, 3)
        gaps = jnp.pad(jnp.minimum(gaps, 3), 1, constant_values=3)
        return gaps[:-1], gaps[1:]

    def shares(self, intervals: tuple[Array, Array] | None = None) -> Float[Array, "slots width"]:
        """Return the fraction of each sample that belongs to each beat.

        Adjacent beats cross-fade before the P wave. Their fractions sum to one, unless a pause lies
        between the beats.
        """

        def later_share(interval: Array, seconds_to_peak: Array) -> Array:
            """Return the fraction that belongs to the later of two beats, given the time to it."""
            return _smoothstep((jnp.minimum(0.4 * interval, 0.3) - seconds_to_peak) / FADE_SECONDS)

        since, until = (interval[:, None] for interval in intervals or self.intervals())
        time = jnp.asarray(self.seconds)
        fade_out = _smoothstep((self.span[1] - 0.6 * FADE_SECONDS - time) / FADE_SECONDS)
        left_by_next = 1 - later_share(until, until - time)
        own = later_share(since, -time) * jnp.minimum(left_by_next, fade_out)
        return own * self.used[:, None]

    def weights(self, valid: Array, intervals: tuple[Array, Array] | None = None) -> Array:
        """Return the weight of each sample in the fit of a beat.

        The weights stay at one through most of each cross-fade. Otherwise those samples, which
        still reach the output, would be fitted poorly, or updated more slowly than the rest.
        """
        return jnp.minimum(4 * self.shares(intervals), 1) * valid

    def delay(self) -> Complex[Array, "slots bins"]:
        """Return the factors on a row's spectrum that shift it by its `fraction` of a sample."""
        return phasors(self.fraction[:, None] * np.fft.rfftfreq(self.seconds.size))

    @property
    def fraction(self) -> Float[Array, " slots"]:
        """Each R peak's offset from the nearest sample."""
        return self.position - jnp.round(self.position)

    def _starts(self, length: int) -> Array:
        """Return each row's first index in the signal padded by a row's width at both ends."""
        start = jnp.round(self.position).astype(int) - self._lead_in + self.seconds.size
        return jnp.clip(start, 0, length + self.seconds.size)

    def slice(self, signal: Shaped[Array, " n"]) -> Shaped[Array, "slots width"]:
        """Cut out the rows, aligned to the nearest sample."""
        width = self.seconds.size
        return slices(jnp.pad(signal, width), self._starts(signal.size), width)

    def overlay(self, rows: Float[Array, "slots width"], length: int) -> Float[Array, " length"]:
        """Add the rows into one signal, each at the position from which `slice` took it.

        A row contributes only as far as the R peaks on either side of its own. So a short block of
        the signal holds parts of at most two beats, and is computed as the sum of two slices.
        """
        width, block = self.seconds.size, 2 ** max(round(math.log2(BLOCK_SECONDS * self.rate)), 0)
        first = np.arange(0, length, block)
        # A block that contains an R peak can take only one of that beat's two neighbours. A beat
        # extends closer to the next R peak than to the previous one, so the choice switches at 0.3
        # of a block and not at half.
        after = cumulative_beats(self.position / block - 0.3, self.used, first.size)
        slot = jnp.stack([after, after + 1])  # the beats on both sides, counted from one
        starts = jnp.where(self.used, self._starts(length) - width, 2 * first.size * block)
        column = jnp.clip(first - jnp.pad(starts, 1)[slot], -block, width) + block
        padded = jnp.pad(rows, ((1, 1), (block, block)))
        pieces = slices(padded.ravel(), (slot * padded.shape[1] + column).ravel(), block)
        return (pieces[: first.size] + pieces[first.size :]).ravel()[:length]

    def cut(self, signal: Float[Array, " n"]) -> Float[Array, "slots width"]:
        """Cut out the rows, aligned to a fraction of a sample."""
        return self.aligned(self.slice(signal))

    def aligned(self, rows: Float[Array, "slots width"]) -> Float[Array, "slots width"]:
        """Shift rows from `slice` by their fraction of a sample, so they match those of `cut`."""
        return irfft(rfft(rows) * self.delay())

    def unaligned(self, rows: Float[Array, "slots width"]) -> Float[Array, "slots width"]:
        """Undo `aligned`."""
        return irfft(rfft(rows) * self.delay().conj())

    def paste(
        self, rows: Float[Array, "slots width"], elsewhere: Float[Array, " n"], aligned: bool = True
    ) -> Float[Array, " n"]:
        """Cross-fade the rows into one signal, and use `elsewhere` where no beat reaches."""
        rows = self.unaligned(rows) if aligned else rows
        shares, length = self.shares(), elsewhere.size
        covered = self.overlay(shares, length)
        pasted = self.overlay(shares * rows, length) / jnp.maximum(covered, 1)
        return pasted + jnp.maximum(1 - covered, 0) * elsewhere


def _smoothstep(x: Array) -> Array:
    """Rise smoothly from 0 at x = −½ to 1 at x = ½."""
    x = jnp.clip(x + 0.5, 0, 1)
    return x * x * (3 - 2 * x)
