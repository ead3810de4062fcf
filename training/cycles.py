"""One cardiac cycle with its marks, and ways to reshape it that keep the marks correct.

A mark is the position of a wave's onset, peak or end, in samples from the cycle's start. `P_ON` to
`T_OFF` are indices into a cycle's marks. The functions return new cycles.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ecgjax.model.boundaries import MARKS
from training.labels import Clip, P
from training.waves import Wave

RATE = 500  # the sampling rate of every cycle, in Hz
P_ON, P_PEAK, P_OFF, QRS_ON, QRS_OFF, T_ON, T_PEAK, T_OFF = range(len(MARKS))
LEAD_IN_SECONDS = 0.03  # a cycle starts this long before its P wave
# A beat without P gets placeholder P marks within this time before its QRS.
WITHOUT_P_SECONDS = 0.12


class Cycle(NamedTuple):
    """The signal from just before one P wave to just before the next. Both ends are zero."""

    samples: Wave
    r: float  # the position of the R peak
    marks: Float[np.ndarray, " marks"]
    # 1 or 0 for each of P, QRS and T. An absent wave keeps its marks, since `time_scaled` needs
    # them as the boundaries of segments.
    present: Float[np.ndarray, " waves"]
    odd: float  # 1 if its shape is abnormal for its record, 0 if it is usual, and NaN if unknown

    @property
    def height(self) -> float:
        """The peak-to-peak amplitude of the QRS."""
        return float(np.ptp(self.samples[int(self.marks[QRS_ON]) : int(self.marks[QRS_OFF]) + 1]))

    @property
    def rest(self) -> float:
        """Seconds from the end of T to the end of the cycle."""
        return (self.samples.size - 1 - self.marks[T_OFF]) / RATE


def cut(clip: Clip, fs: float) -> Iterator[Cycle]:
    """Yield the clip's cycles whose marks are known and in order, resampled from `fs` to `RATE`."""
    marks = clip.marks.copy()
    no_p = np.isnan(marks[:, P_ON])
    stand_ins = fs * WITHOUT_P_SECONDS * np.array([0.75, 0.5, 0.25])
    marks[no_p, :QRS_ON] = marks[no_p, QRS_ON, None] - stand_ins
    starts = marks[:, P_ON] - LEAD_IN_SECONDS * fs
    for beat in np.flatnonzero(np.isfinite(clip.present[:, P])[:-1]):
        start, end = starts[beat], starts[beat + 1]
        # End early: the next beat may have an unmarked P wave.
        if np.isnan(clip.present[beat + 1, P]):
            end -= 0.15 * fs
        end = np.maximum(end, marks[beat, T_OFF] + 0.01 * fs)
        in_order = np.diff([0, start, *marks[beat], end, clip.samples.size - 1]) >= 0
        if in_order.all() and end - marks[beat, T_OFF] < fs:
            time = np.arange(start, end, fs / RATE)
            samples = _levelled(np.interp(time, np.arange(clip.samples.size), clip.samples))
            r, own = ((x - start) * RATE / fs for x in (clip.beats[beat], marks[beat]))
            yield Cycle(samples, r, own, np.array([1.0 - no_p[beat], 1, 1]), clip.odd[beat])


def _levelled(samples: Wave) -> Wave:
    """Subtract the straight line from the first sample to the last."""
    return samples - np.linspace(samples[0], samples[-1], samples.size)


def wave_between(cycle: Cycle, start: float, end: float) -> Wave:
    """Return the signal minus the straight line between two positions, and zero elsewhere."""
    wave, part = np.zeros(cycle.samples.size), slice(max(int(start), 0), int(end) + 2)
    wave[part] = _levelled(cycle.samples[part])
    return wave


def plus(cycle: Cycle, wave: Wave) -> Cycle:
    return cycle._replace(samples=cycle.samples + wave)


def scaled(cycle: Cycle, start: int, end: int, factor: float) -> Cycle:
    """Scale the wave between two marks. A negative factor inverts it."""
    return plus(cycle, (factor - 1) * wave_between(cycle, *cycle.marks[[start, end]]))


def without_p(cycle: Cycle, early: float, left: float = 0) -> Cycle:
    """Remove the P wave, except for the share `left` of it, and label it as absent.

    The removal begins `early` seconds before the marked onset, since P starts before it is visible.
    """
    wave = wave_between(cycle, cycle.marks[P_ON] - early * RATE, cycle.marks[QRS_ON] - 2)
    return plus(cycle, (left - 1) * wave)._replace(present=cycle.present * [0, 1, 1])


def without_t(cycle: Cycle, kept: float, late: float, left: float = 0) -> Cycle:
    """Remove the T wave, except for the share `left` of it, and label it as absent.

    The removal runs from `kept` seconds after the QRS to `late` seconds after T.
    """
    start = min(cycle.marks[QRS_OFF] + kept * RATE, cycle.marks[T_ON])
    wave = wave_between(cycle, start, cycle.marks[T_OFF] + late * RATE)
    return plus(cycle, (left - 1) * wave)._replace(present=cycle.present * [1, 1, 0])


def with_second_hump(
    cycle: Cycle, delay: float, first: float, second: float, width: float
) -> Cycle:
    """Replace the T wave with two copies of it, `delay` seconds apart.

    `first` and `second` scale their heights. The second copy is `width` times as wide as the first,
    and the mark for the end of T moves to the second copy's end.
    """
    marks, time = cycle.marks.copy(), np.arange(cycle.samples.size + 2 * int(delay * RATE))
    cycle = cycle._replace(samples=np.pad(cycle.samples, (0, time.size - cycle.samples.size)))
    hump = wave_between(cycle, (marks[QRS_OFF] + marks[T_ON]) / 2, marks[T_OFF])
    peak = marks[T_PEAK] + delay * RATE
    later = np.interp(marks[T_PEAK] + (time - peak) / width, time, hump)
    marks[T_OFF] = min(peak + width * (marks[T_OFF] - marks[T_PEAK]), time.size - 3)
    marks[T_PEAK] = peak if second > first else marks[T_PEAK]
    samples = cycle.samples + (first - 1) * hump + second * later
    end = int(marks[T_OFF] + max(cycle.rest - 2 * delay, 0) * RATE) + 3
    return cycle._replace(samples=_levelled(samples[:end]), marks=marks)


def with_notch(cycle: Cycle, where: float, seconds: float, depth: float) -> Cycle:
    """Cut a Gaussian notch into the T wave, at the share `where` of the way from onset to end.

    The notch has a standard deviation of `seconds`, and removes the share `depth` at its centre.
    """
    start, end = cycle.marks[[T_ON, T_OFF]]
    apart = (np.arange(cycle.samples.size) - start - where * (end - start)) / (seconds * RATE)
    return plus(cycle, -depth * np.exp(-(apart**2) / 2) * wave_between(cycle, start, end))


def with_u(cycle: Cycle, delay: float, seconds: float, share: float) -> Cycle:
    """Add a Gaussian U wave `delay` seconds after the end of T, and leave T's marks as they are.

    It has a standard deviation of `seconds`, and `share` times the height of T.
    """
    t = wave_between(cycle, *cycle.marks[[T_ON, T_OFF]])
    apart = (np.arange(t.size) - cycle.marks[T_OFF] - delay * RATE) / (seconds * RATE)
    return plus(cycle, _levelled(share * t[np.abs(t).argmax()] * np.exp(-(apart**2) / 2)))


def time_scaled(cycle: Cycle, factors: Float[np.ndarray, " 5"]) -> Cycle:
    """Stretch five segments in time by `factors`: P, PR segment, QRS, ST segment, and T onwards."""
    old = np.r_[0, cycle.marks[[P_OFF, QRS_ON, QRS_OFF, T_ON]], cycle.samples.size - 1]
    return _warped(cycle, old, np.r_[0, np.cumsum(np.diff(old) * factors)])


def with_rest(cycle: Cycle, seconds: float, squeeze: bool) -> Cycle:
    """Set the time from the end of T to the end of the cycle to `seconds`.

    That segment is stretched to lengthen it. To shorten it, it is cut off, or compressed if
    `squeeze` is true.
    """
    end = cycle.marks[T_OFF] + max(seconds * RATE, 3)
    if seconds < cycle.rest and not squeeze:
        return cycle._replace(samples=_levelled(cycle.samples[: int(end) + 1]))
    old = np.array([0, cycle.marks[T_OFF], cycle.samples.size])
    return _warped(cycle, old, np.array([0, cycle.marks[T_OFF], end]))


def _warped(cycle: Cycle, old: np.ndarray, new: np.ndarray) -> Cycle:
    """Warp time piecewise linearly, so that the positions `old` move to `new`, with the marks."""
    source = np.interp(np.arange(new[-1] + 1), new, old)
    samples = np.interp(source, np.arange(cycle.samples.size), cycle.samples)
    r, marks = float(np.interp(cycle.r, old, new)), np.interp(cycle.marks, old, new)
    return cycle._replace(samples=samples, r=r, marks=marks)
