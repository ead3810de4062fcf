"""Assembling ECGs with shapes and rhythms that the databases with wave marks lack.

An ECG is joined from cycles. A cycle is one recorded beat, from just before its P wave to just
before the next, with marks at its waves' onsets, peaks and ends. Its rest is the time from the end
of its T wave to the next cycle. A pace is a set of factors on the durations of a cycle's segments,
and has nothing to do with a pacemaker.

Shape and rhythm are drawn independently, so the rhythm does not reveal which waves there are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ecgjax.model.boundaries import WAVE_OF
from training import cycles
from training.cycles import P_OFF, P_ON, QRS_OFF, QRS_ON, RATE, T_OFF, T_ON, Cycle
from training.labels import Clip
from training.waves import Rng, Wave, atrial_waves, curve, log_uniform, pick, unit

Change = Callable[[Cycle], Cycle]

# The sampling weights of an ECG's P wave, T wave, pace, rhythm and pattern of ectopic beats.
P_WAVES = {"as it is": 45, "absent": 30, "resized": 17, "inverted": 8}
T_WAVES = {"as it is": 38, "absent": 8, "resized": 13, "inverted": 6}
T_WAVES |= {"two humps": 15, "notched": 5, "with U": 15}
PACES = {"adult": 32, "adult tachycardia": 13, "wide QRS": 24, "long ST": 14, "child": 19}
RHYTHMS = {"regular": 45, "breathing": 20, "irregular": 35}
ECTOPY = {"none": 62, "single": 12, "every few": 14, "runs": 6, "atrial": 6}
FIBRILLATING = 0.6  # the share of the ECGs without P waves that get fibrillation waves
FLUTTERING = 0.35  # the share of those fibrillating ECGs, in adults, that get mainly flutter waves
SMALL_QRS = 0.2  # the share of the ECGs whose QRS is shrunk, so that T may be the tallest wave
FAINTEST = 0.04  # a resized wave is not shrunk below this share of the QRS's height


def assembled(rng: Rng, own: list[Cycle], foreign: list[Cycle], seconds: float) -> Clip:
    """Return an ECG of about `seconds` at `RATE`, with its labels.

    `own` holds usual cycles of one lead, which are reshaped and repeated. `foreign` holds cycles of
    a second record, from which any ventricular beats are made.
    """
    pace = pick(rng, PACES)
    for change in (_p_wave(rng, own[0]), _t_wave(rng, own[0]), _pace(rng, pace)):
        own = [change(cycle) for cycle in own]
    height = own[0].height
    if rng.random() < SMALL_QRS:
        factor = log_uniform(rng, 0.12, 0.6)
        own = [cycles.scaled(cycle, QRS_ON, QRS_OFF, factor) for cycle in own]
    crowded = rng.random() < (0.75 if pace in ("child", "adult tachycardia") else 0.08)
    rest = rng.uniform(-0.05, 0.05) if crowded else log_uniform(rng, 0.06, 0.75)
    count = int(seconds / (min(cycle.marks[T_OFF] for cycle in own) / RATE - 0.05)) + 2
    rests, first = _rests(rng, rest, count), rng.integers(len(own))
    beats = [own[(first + n) % len(own)] for n in range(count)]
    if (ectopy := pick(rng, ECTOPY)) != "none":
        ectopic = _atrial(rng, own) if ectopy == "atrial" else _ventricular(rng, own[0], foreign)
        _interpose(rng, beats, rests, ectopic, _ectopic_places(rng, ectopy, count))
    made = _joined(rng, beats, rests, int(seconds * RATE))
    if not any(cycle.present[0] for cycle in own) and rng.random() < FIBRILLATING:
        # Fibrillation waves are added, and are not labelled as P even if one precedes a QRS.
        size, jitter = height * log_uniform(rng, 0.01, 0.08), log_uniform(rng, 0.02, 0.3)
        waves = atrial_waves(rng, made.samples.size, RATE, jitter)
        if pace != "child" and made.beats.size > 1 and rng.random() < FLUTTERING:
            waves = 1.5 * _conducted_flutter(rng, made) + rng.uniform(0, 0.6) * waves
        return made._replace(samples=np.float32(made.samples + size * waves))
    return made


def _conducted_flutter(rng: Rng, made: Clip) -> Wave:
    """Return flutter waves that are locked to the beats, so one precedes each QRS as P would."""
    beats = np.r_[2 * made.beats[0] - made.beats[1], made.beats]
    beats = np.append(beats, 2 * beats[-1] - beats[-2])
    counts = np.maximum(np.round(np.diff(beats) / (rng.uniform(0.17, 0.27) * RATE)), 2)
    turns = np.interp(np.arange(made.samples.size), beats, np.r_[0, np.cumsum(counts)])
    phase, sawtooth = 2 * np.pi * (turns + rng.random()), rng.uniform(-0.5, 0.5)
    overtones = sawtooth * np.sin(2 * phase + rng.normal()) + sawtooth**2 * np.sin(3 * phase)
    return unit(np.sin(phase) + overtones)


def _resized(rng: Rng, cycle: Cycle, start: int, end: int, sign: int) -> Change:
    """Return a change that scales the wave between two marks at random; `sign` -1 inverts it."""
    height = np.ptp(cycles.wave_between(cycle, *cycle.marks[[start, end]])) + 1e-9
    least = np.clip(FAINTEST * cycle.height / height, 0.3, 1)
    return partial(cycles.scaled, start=start, end=end, factor=sign * log_uniform(rng, least, 2.2))


def _p_wave(rng: Rng, cycle: Cycle) -> Change:
    """Return a random change that keeps, removes, resizes or inverts a cycle's P wave."""
    kind = pick(rng, P_WAVES) if cycle.present[0] else "as it is"
    if kind == "absent":
        return partial(cycles.without_p, early=rng.uniform(0.01, 0.03), left=rng.normal(0, 0.02))
    if kind == "as it is":
        return lambda cycle: cycle
    return _resized(rng, cycle, P_ON, P_OFF, -1 if kind == "inverted" else 1)


def _t_wave(rng: Rng, cycle: Cycle) -> Change:
    """Return a random change to a cycle's T wave, chosen from `T_WAVES`."""
    uniform = rng.uniform
    match kind := pick(rng, T_WAVES):
        case "absent":
            kept, late = max(uniform(-0.02, 0.04), 0), log_uniform(rng, 0.02, 0.25)
            return partial(cycles.without_t, kept=kept, late=late, left=rng.normal(0, 0.01))
        case "resized" | "inverted":
            return _resized(rng, cycle, T_ON, T_OFF, -1 if kind == "inverted" else 1)
        case "two humps":
            first, width = uniform(0.4, 1), uniform(0.7, 1.2)
            second = first * log_uniform(rng, 0.55, 1.6)
            shape = {"first": first, "second": second, "width": width}
            return partial(cycles.with_second_hump, delay=uniform(0.06, 0.17), **shape)
        case "notched":
            shape = {"seconds": uniform(0.012, 0.03), "depth": uniform(0.3, 0.9)}
            return partial(cycles.with_notch, where=uniform(0.4, 0.7), **shape)
        case "with U":
            # A U wave of opposite polarity to T may be larger, since it cannot be mistaken for a
            # second hump of T.
            share = uniform(0.05, 0.3) if rng.random() < 0.6 else -uniform(0.1, 0.8)
            shape = {"seconds": uniform(0.025, 0.045), "share": share}
            return partial(cycles.with_u, delay=uniform(0.06, 0.13), **shape)
    return lambda cycle: cycle


def _pace(rng: Rng, kind: str) -> Change:
    """Return a change that stretches a cycle's segments at random, for this key of `PACES`."""
    spread = np.array([0.12, 0.45, 0.08, 0.3, 0.14]) * (0.5 if kind == "child" else 1)
    factors = np.exp(np.clip(rng.normal(size=5), -2, 2) * spread)
    if kind == "child":
        factors *= rng.uniform(0.47, 0.8)
    # In an adult's tachycardia the QRS keeps its width, and the PR and ST segments shorten most.
    if kind == "adult tachycardia":
        factors *= rng.uniform(0.5, 0.85) ** np.array([0.3, 1, 0, 1.5, 0.8])
    if kind == "wide QRS":
        factors[2] = rng.uniform(1.2, 2.5)
    if kind == "long ST":  # as in hypocalcaemia, and in one type of long QT syndrome
        factors[3] = rng.uniform(1.4, 3)

    def change(cycle: Cycle) -> Cycle:
        widest = 0.25 * RATE / (cycle.marks[QRS_OFF] - cycle.marks[QRS_ON] + 1)
        return cycles.time_scaled(cycle, np.minimum(factors, [3, 3, widest, 3, 3]))

    return change


def _rests(rng: Rng, typical: float, count: int) -> np.ndarray:
    """Return `count` rests in seconds, in a random rhythm. If one is negative, P overlaps T."""
    match pick(rng, RHYTHMS):
        case "breathing":
            change = rng.uniform(0.02, 0.15) * curve(rng, count, count // 2)
        case "irregular":
            change = rng.uniform(0.08, 0.3) * rng.normal(size=count)
        case _:
            change = log_uniform(rng, 0.001, 0.02) * rng.normal(size=count)
    return np.maximum(typical + (typical + 0.4) * np.expm1(change), min(typical, 0))


def _ventricular(rng: Rng, usual: Cycle, foreign: list[Cycle]) -> Cycle:
    """Return a ventricular beat made from a cycle of `foreign`, scaled relative to `usual`.

    A cycle that is labelled as odd (abnormal in shape) keeps its shape. Any other loses its P wave,
    and gets a wide QRS and a T wave of the opposite polarity.
    """
    cycle = foreign[rng.integers(len(foreign))]
    if cycle.odd != 1:
        width = rng.uniform(0.125, 0.2) * RATE / (cycle.marks[QRS_OFF] - cycle.marks[QRS_ON] + 1)
        cycle = cycles.time_scaled(
            cycles.without_p(cycle, 0.03), np.array([0.5, 0.5, width, 0.6, 1.1])
        )
        qrs = cycles.wave_between(cycle, *cycle.marks[[QRS_ON, QRS_OFF]])
        t = cycles.wave_between(cycle, *cycle.marks[[T_ON, T_OFF]])
        factor = min(rng.uniform(0.15, 0.5) * cycle.height / (np.ptp(t) + 1e-9), 4)
        cycle = cycles.scaled(cycle, T_ON, T_OFF, factor * (-1 if qrs.sum() * t.sum() > 0 else 1))
    size = usual.height / (cycle.height + 1e-9) * log_uniform(rng, 0.6, 2.8) * rng.choice([-1, 1])
    return cycle._replace(samples=size * cycle.samples, odd=1.0)


def _atrial(rng: Rng, own: list[Cycle]) -> Cycle:
    """Return an atrial ectopic beat: a usual cycle whose P wave is resized and perhaps inverted."""
    factor = rng.uniform(0.7, 1.5) * rng.choice([-1, 1])
    return cycles.scaled(own[rng.integers(len(own))], P_ON, P_OFF, factor)


def _ectopic_places(rng: Rng, ectopy: str, count: int) -> np.ndarray:
    """Return a mask of which of `count` beats are ectopic, for this key of `ECTOPY`."""
    number = np.arange(count) + rng.integers(12)
    if ectopy == "every few":
        return number % rng.choice([2, 2, 2, 3, 4]) == 0
    if ectopy == "runs":
        length = rng.choice([2, 2, 3, 5, 9])
        return number % (length + rng.integers(1, 7)) < length
    return rng.random(count) < rng.uniform(0.08, 0.25)


def _interpose(
    rng: Rng, beats: list[Cycle], rests: np.ndarray, ectopic: Cycle, places: np.ndarray
) -> None:
    """Put `ectopic` into `beats` where `places` is true, and adjust `rests`, both in place.

    In most ECGs these beats are premature, usually with a compensatory pause. In the others they
    are late, as escape beats are.
    """
    share = rng.uniform(0, 0.7) if rng.random() < 0.88 else rng.uniform(1, 2)
    made_up, overlap = rng.choice([0, 1, 1, 1]), rng.uniform(0, 0.1) * ectopic.odd
    for place in np.flatnonzero(places[1:]) + 1:
        before = share * min(max(rests[place - 1], 0), 0.5) - overlap
        rests[place] += made_up * np.clip(rests[place - 1] - before + 0.1, 0, 0.6)
        beats[place], rests[place - 1] = ectopic, before


def _joined(rng: Rng, beats: list[Cycle], rests: np.ndarray, length: int) -> Clip:
    """Join the cycles, with these rests and varying heights, into up to `length` samples."""
    sizes = np.exp(log_uniform(rng, 0.01, 0.15) * curve(rng, len(beats), len(beats) // 2))
    samples, squeeze, start, placed = np.zeros(length), rng.random() < 0.4, 0, []
    for cycle, rest, size in zip(beats, rests, sizes, strict=True):
        cycle = cycles.with_rest(cycle, rest, squeeze)
        part = samples[start : start + cycle.samples.size]
        part += size * cycle.samples[: part.size]
        marks = np.where(cycle.present[WAVE_OF], start + cycle.marks, np.nan)
        placed.append((start + cycle.r, marks, cycle.present, cycle.odd))
        if (start := start + cycle.samples.size - 1 + int(min(rest, 0) * RATE)) >= length:
            break
    return Clip(np.float32(samples[:start]), *map(np.array, zip(*placed, strict=True)))
