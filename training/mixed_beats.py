"""Giving an ECG several kinds of beat, of any relative size, width and polarity.

A kind is a set of beats with one shape and height, such as the usual beats or the ventricular beats
from one focus. A size is a kind's QRS height over that of the usual beats.

In recordings, ectopic beats come from few subjects and are mostly as tall as the usual ones. A
detector that sees only those learns that all the beats of a lead are about one size.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from training.ecg import Ecg
from training.sources import Source, sources
from training.waves import Rng, Wave, filtered, log_uniform, pick, unit

Shape = Callable[[np.ndarray], np.ndarray]  # a beat, as a function of the seconds from its QRS

BEFORE, AFTER = 0.16, 0.56  # the most seconds that a `Shape` extends before and after its QRS
QRS_SECONDS = np.linspace(-0.08, 0.08, 41)  # the times at which a `Shape`'s QRS height is measured
SMALLEST = 0.035  # the lower limit on the smallest kind's height over the tallest kind's
# The sampling weights of where a new kind's beats occur, and of where its shape comes from.
PATTERN_WEIGHTS = {"single": 5, "every few": 4, "run": 2.5, "late": 1}
SHAPE_WEIGHTS = {"recorded": 4, "widened": 3, "gaussians": 3, "another lead": 1}


def mix(rng: Rng, ecg: Ecg) -> None:
    """Resize the ECG's ectopic beats, or replace some beats with one or two new kinds, in place.

    An ECG is left as it is if it has under five beats, no usual beat, P waves without a QRS, or
    ventricular fibrillation.
    """
    if ecg.beats.size < 5 or ecg.wave not in ("", "atrial") or ecg.ectopic.all():
        return
    usual = _cut(ecg.clean, rng.choice(ecg.beats[~ecg.ectopic]), ecg.fs)
    height = np.ptp(usual(QRS_SECONDS)) + 1e-3
    ecg.clean = (ecg.clean - np.median(ecg.clean)) / height
    if ecg.ectopic.any() and rng.random() < 0.6:
        sizes = [_resize_ectopic_beats(rng, ecg)]
    else:
        sizes = [_relative_size(rng)]
        # A second new kind of beat is added only if the first is not far taller than the usual one.
        if sizes[0] < 4 and rng.random() < 0.3:
            sizes.append(np.clip(_relative_size(rng), *sorted([1, sizes[0]])))
        for size in sizes:
            _add_kind(rng, ecg, usual, size)
    ecg.smallest = min(1, *sizes) / max(1, *sizes)
    ecg.clean, ecg.wander = unit(filtered(ecg.clean, ecg.fs, 0.4, 1e4)), 0 * ecg.wander


def _relative_size(rng: Rng) -> float:
    """Return a random size for a kind of beat, from 0.2 to 1 / `SMALLEST`."""
    return log_uniform(rng, 0.2, 1) if rng.random() < 0.35 else log_uniform(rng, 1, 1 / SMALLEST)


def _resize_ectopic_beats(rng: Rng, ecg: Ecg) -> float:
    """Scale all the ectopic beats by one random factor, in place, and return that factor."""
    size, time = _relative_size(rng), np.arange(ecg.clean.size)
    # The gain changes shortly before each QRS, where the signal is near its baseline.
    intervals = np.diff(ecg.beats)
    starts = ecg.beats[1:] - np.minimum(0.3 * intervals, 0.25 * ecg.fs)
    knots = np.c_[starts - 0.1 * intervals, starts + 0.1 * intervals].ravel()
    gains = np.repeat(np.where(ecg.ectopic, size, 1), 2)[1:-1]
    ecg.clean = ecg.clean * np.interp(time, knots, gains)
    return size


def _add_kind(rng: Rng, ecg: Ecg, usual: Shape, size: float) -> None:
    """Replace some of the ECG's beats with a new kind of this size, and label those as ectopic."""
    fs, interval = ecg.fs, np.median(np.diff(ecg.beats))
    replaced, places = _pattern(rng, ecg.beats, interval, fs)
    # Erase each replaced beat. Half of the time its P wave stays, as a sinus P wave does before a
    # late ventricular beat.
    for beat in replaced:
        low = int(ecg.beats[beat] - rng.choice([0.08 * fs, min(0.28 * fs, 0.35 * interval)]))
        following = np.append(ecg.beats, ecg.beats[-1] + interval)[beat + 1]
        high = int(ecg.beats[beat] + 0.65 * (following - ecg.beats[beat]))
        part = ecg.clean[max(low, 0) : high]
        part[:] = np.linspace(part[0], part[-1], part.size)
    ecg.keep_beats(~np.isin(np.arange(ecg.beats.size), replaced))
    apart = np.abs(places[:, None] - ecg.beats).min(-1, initial=np.inf)
    places = places[(apart > 0.27 * fs) & (places >= 0) & (places < ecg.clean.size - 1)]

    shape, time = _other_shape(rng, usual), np.arange(ecg.clean.size)
    size *= rng.choice([-1, 1]) / (np.ptp(shape(QRS_SECONDS)) + 1e-6)
    spike = rng.normal(0, 1.5) * (rng.random() < 0.12)  # the height of a pacing spike; mostly zero
    spike_delay, fused = rng.uniform(0.04, 0.08), rng.choice([0, 0, 0, 0.4])
    for place in places:
        near = time[max(int(place - BEFORE * fs), 0) : int(place + AFTER * fs)]
        seconds = (near - place) / fs
        beat = size * rng.lognormal(0, 0.1) * shape(seconds)
        if rng.random() < fused:
            share = rng.uniform(0.2, 0.7)
            beat = (1 - share) * beat + share * usual(seconds) / np.ptp(usual(QRS_SECONDS))
        ecg.clean[near] += beat + spike * np.exp(-(((seconds + spike_delay) * fs) ** 2))
    order = np.argsort(beats := np.r_[ecg.beats, places])
    ecg.beats, ecg.ectopic = beats[order], np.r_[ecg.ectopic, np.ones(places.size, bool)][order]


def _pattern(
    rng: Rng, beats: np.ndarray, interval: float, fs: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the beats to replace, and the new beats' positions in samples."""
    number, pattern = np.arange(beats.size), pick(rng, PATTERN_WEIGHTS)
    if pattern == "run":
        first = rng.integers(1, beats.size - 1)
        replaced = number[first : first + rng.choice([2, 2, 3, 4, 8, 16])]
        step = np.clip(rng.uniform(0.45, 1.15) * interval, 0.28 * fs, 1.2 * fs)
        start = beats[first - 1] + max(step, 0.33 * fs)
        places = np.arange(start, max(beats[replaced[-1]] + 0.2 * interval, start + 1), step)
        return replaced, places + rng.normal(0, 0.02 * step, places.size)
    if pattern == "every few":
        replaced = number[(number + rng.integers(12)) % rng.choice([2, 2, 2, 3, 4]) == 0]
    else:
        replaced = rng.choice(number, 1 + rng.binomial(beats.size - 1, rng.uniform(0, 0.2)), False)
    share = rng.uniform(0.95, 1.3) if pattern == "late" else rng.uniform(0.45, 0.95)
    before = np.diff(beats, prepend=beats[0] - interval)[replaced]
    coupling = np.maximum(share * before * rng.normal(1, 0.03, replaced.size), 0.31 * fs)
    places = np.sort(beats[replaced] - before + coupling)
    return replaced, places[np.diff(places, prepend=-np.inf) > 0.27 * fs]


def _other_shape(rng: Rng, usual: Shape) -> Shape:
    """Return a random shape for a new kind of beat, chosen from `SHAPE_WEIGHTS`."""
    match pick(rng, SHAPE_WEIGHTS):
        case "recorded":
            source = _ventricular_sources()[rng.integers(len(_ventricular_sources()))]
            beats = source.record.ventricular
            beat = rng.choice(beats[(beats > 0) & (beats < source.clean.shape[1])])
            return _widened(_of_source(rng, source, beat), log_uniform(rng, 0.8, 1.3))
        case "widened":
            return _widened(usual, rng.uniform(1.3, 2.6))
        case "another lead":
            group = [x for x in sources(False)["chapman"] if x.reliable]
            source = group[rng.integers(len(group))]
            shape = _of_source(rng, source, rng.choice(source.record.beats[1:-1]))
            return _widened(shape, log_uniform(rng, 1, 2))
    return _gaussians(rng)


@cache
def _ventricular_sources() -> list[Source]:
    """Return the training records that have annotated ventricular beats."""

    def has_some(source: Source) -> bool:
        beats = source.record.ventricular
        return bool(np.any((beats > 0) & (beats < source.clean.shape[1])))

    return [x for name in ("mitdb", "qtdb") for x in sources(False)[name] if has_some(x)]


def _of_source(rng: Rng, source: Source, beat: float) -> Shape:
    """Return the shape of the beat at this sample, from the taller of two random leads."""
    leads = rng.integers(len(source.clean), size=2)
    shapes = [_cut(source.clean[lead], beat, source.record.fs) for lead in leads]
    return max(shapes, key=lambda shape: np.ptp(shape(QRS_SECONDS)))


def _cut(lead: Wave, beat: float, fs: float) -> Shape:
    """Return the shape of the beat at this sample, from 0.1 s before it to 0.42 s after it.

    The last 0.1 s fades to zero, since an early next beat may lie there.
    """
    index = int(beat) + np.arange(round(-0.1 * fs), round(0.42 * fs))
    samples, seconds = lead.take(index, mode="clip"), (index - beat) / fs
    samples = samples - np.linspace(samples[0], samples[-1], samples.size)
    samples *= np.interp(seconds, [0.32, 0.42], [1, 0])
    return lambda time: np.interp(time, seconds, samples, 0, 0)


def _widened(shape: Shape, factor: float) -> Shape:
    """Return the shape with its QRS `factor` times as wide, and its T wave stretched less."""
    edge = 0.055 * factor
    new = [-min(0.1 * factor, BEFORE), -edge, edge, min(0.42 * factor**0.3, AFTER)]
    return lambda time: shape(np.interp(time, new, [-0.1, -0.055, 0.055, 0.42]))


def _gaussians(rng: Rng) -> Shape:
    """Return a wide QRS of up to four Gaussians, with a T wave that is usually of opposite sign."""
    count, width = rng.integers(1, 5), rng.uniform(0.011, 0.034)
    widths = width * rng.uniform(0.7, 1.2, count)
    delays = (np.arange(count) - (count - 1) / 2) * min(width * rng.uniform(1.3, 2.4), 0.13 / count)
    heights = rng.uniform(0.3, 1, count) * np.where(rng.random(count) < 0.3, -1, 1)
    delays -= delays @ heights**2 / (heights @ heights)
    t_height = -np.sign(heights @ widths) * rng.uniform(-0.1, 1) ** 2 * np.abs(heights).max() * 1.2
    heights = np.append(heights, t_height)
    delays = np.append(delays, rng.uniform(0.2, 0.33))
    widths = np.append(widths, rng.uniform(0.037, 0.075))
    return lambda time: np.exp(-(((time[:, None] - delays) / widths) ** 2) / 2) @ heights
