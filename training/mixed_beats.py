"""ECGs with several kinds of beat, of any relative size, width and polarity.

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

BEFORE, AFTER = 0.16, 0.56  # seconds around the QRS that a shape covers
QRS_SECONDS = np.linspace(-0.08, 0.08, 41)
SMALLEST = 0.035  # the height of the smallest kind of beat relative to the tallest
PATTERN_WEIGHTS = {"single": 5, "every few": 4, "run": 2.5, "late": 1}
SHAPE_WEIGHTS = {"recorded": 4, "widened": 3, "gaussians": 3, "another lead": 1}


def mix(rng: Rng, ecg: Ecg) -> None:
    """Replace some beats with one or two other kinds, and give each kind a size of its own."""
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
    """The height of another kind of beat over that of the usual one."""
    return log_uniform(rng, 0.2, 1) if rng.random() < 0.35 else log_uniform(rng, 1, 1 / SMALLEST)


def _resize_ectopic_beats(rng: Rng, ecg: Ecg) -> float:
    size, time = _relative_size(rng), np.arange(ecg.clean.size)
    # The gain changes shortly before each QRS, where the signal is near its baseline.
    intervals = np.diff(ecg.beats)
    starts = ecg.beats[1:] - np.minimum(0.3 * intervals, 0.25 * ecg.fs)
    knots = np.c_[starts - 0.1 * intervals, starts + 0.1 * intervals].ravel()
    gains = np.repeat(np.where(ecg.ectopic, size, 1), 2)[1:-1]
    ecg.clean = ecg.clean * np.interp(time, knots, gains)
    return size


def _add_kind(rng: Rng, ecg: Ecg, usual: Shape, size: float) -> None:
    fs, interval = ecg.fs, np.median(np.diff(ecg.beats))
    replaced, places = _pattern(rng, ecg.beats, interval, fs)
    for beat in replaced:  # the P wave stays in half of the cases, as it does before a late beat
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
    spike = rng.normal(0, 1.5) * (rng.random() < 0.12)  # a pacing spike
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
    """The indices of the beats that are replaced, and the places of the beats that replace them."""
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
    def has_some(source: Source) -> bool:
        beats = source.record.ventricular
        return bool(np.any((beats > 0) & (beats < source.clean.shape[1])))

    return [x for name in ("mitdb", "qtdb") for x in sources(False)[name] if has_some(x)]


def _of_source(rng: Rng, source: Source, beat: float) -> Shape:
    """Cut the beat from two random leads, and return the one with the taller QRS."""
    leads = rng.integers(len(source.clean), size=2)
    shapes = [_cut(source.clean[lead], beat, source.record.fs) for lead in leads]
    return max(shapes, key=lambda shape: np.ptp(shape(QRS_SECONDS)))


def _cut(lead: Wave, beat: float, fs: float) -> Shape:
    """Cut a beat from the start of its QRS to the end of T, and fade out an early next beat."""
    index = int(beat) + np.arange(round(-0.1 * fs), round(0.42 * fs))
    samples, seconds = lead.take(index, mode="clip"), (index - beat) / fs
    samples = samples - np.linspace(samples[0], samples[-1], samples.size)
    samples *= np.interp(seconds, [0.32, 0.42], [1, 0])
    return lambda time: np.interp(time, seconds, samples, 0, 0)


def _widened(shape: Shape, factor: float) -> Shape:
    """Widen the QRS by this factor, and delay the T wave by a smaller one."""
    edge = 0.055 * factor
    new = [-min(0.1 * factor, BEFORE), -edge, edge, min(0.42 * factor**0.3, AFTER)]
    return lambda time: shape(np.interp(time, new, [-0.1, -0.055, 0.055, 0.42]))


def _gaussians(rng: Rng) -> Shape:
    """A wide QRS of up to four lobes, and a T wave that mostly opposes it."""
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
