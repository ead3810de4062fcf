"""Clips of labelled records, with their waves resized and moved, and with noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ecgjax.model.boundaries import MARKS, WAVE_OF, WAVES
from training import noises
from training.labels import Labelled
from training.waves import Rng, Wave, filtered, log_uniform, pick, stretch, unit

# How far the logarithm of a stretch's length varies, by the mark that it starts at.
LENGTHS = {"p_on": 0.12, "p_off": 0.45, "qrs_on": 0.1, "qrs_off": 0.15, "t_off": 0.45}


class Clip(NamedTuple):
    samples: Wave
    beats: Float[np.ndarray, " beats"]
    marks: Float[np.ndarray, "beats marks"]
    present: Float[np.ndarray, "beats waves"]


def clip(rng: Rng, record: Labelled, seconds: int, fs: int) -> Clip:
    made = _lead(rng, record, round(1.3 * seconds * record.fs))
    for wave, least in (("p", 0.25), ("t", 0.35)):
        if rng.random() < 0.3:
            _resize(made, wave, log_uniform(rng, least, 1.8))
    made = _warped(rng, made) if rng.random() < 0.6 else made
    made = _recorded(rng, made, seconds * fs, record.fs / fs)
    return made._replace(samples=_with_noise(rng, made.samples, fs))


def _lead(rng: Rng, record: Labelled, length: int) -> Clip:
    """One lead, or that with a share of another, around a beat that may well lack its P wave."""
    lacking = record.beats[record.present[0, :, 0] == 0]
    centre = rng.choice(lacking if lacking.size and rng.random() < 0.6 else record.beats)
    start = int(np.clip(centre - length * rng.random(), 0, max(record.leads.shape[1] - length, 0)))
    own, other = rng.integers(len(record.leads), size=2)
    leads = record.leads[[own, other], start : start + length]
    share = rng.uniform(-1, 1) * (rng.random() < 0.4) * (own != other)
    samples = leads[0] + share * leads[1] * leads[0].std() / (leads[1].std() + 1e-6)
    inside = (record.beats >= start) & (record.beats < start + length)
    marks, beside = (record.marks[lead, inside] - start for lead in (own, other))
    marks += np.nan_to_num(beside - marks) * share**2 / (1 + share**2)
    return Clip(samples, record.beats[inside] - start, marks, record.present[own, inside])


def _resize(made: Clip, wave: str, factor: float) -> None:
    for start, end in made.marks[:, [MARKS.index(f"{wave}_on"), MARKS.index(f"{wave}_off")]]:
        if 0 <= start < end - 2 and end < made.samples.size:
            part = made.samples[int(start) : int(end)]
            part += (factor - 1) * (part - np.linspace(part[0], part[-1], part.size))


def _warped(rng: Rng, made: Clip) -> Clip:
    """Other PR and QT intervals, and another pace."""
    knots = made.marks[:, [*map(MARKS.index, LENGTHS)]]
    pace = np.exp(np.clip(rng.normal(size=len(LENGTHS)), -2, 2) * [*LENGTHS.values()])
    known = (knots > 0) & (knots < made.samples.size - 1)
    order = np.argsort(knots[known])
    old = np.r_[0, knots[known][order], made.samples.size - 1]
    new = np.r_[0, np.cumsum(np.diff(old) * np.r_[1, (pace * known)[known][order]])]
    samples = np.interp(
        np.interp(np.arange(new[-1]), new, old), range(len(made.samples)), made.samples
    )
    beats, marks = (np.interp(x, old, new, -1, new[-1] + 1) for x in (made.beats, made.marks))
    return Clip(np.float32(samples), beats, marks, made.present)


def _recorded(rng: Rng, made: Clip, length: int, step: float) -> Clip:
    """At the new rate, and with ends that may cut a wave off."""
    step *= np.exp(np.clip(rng.normal(0, 0.07), -0.2, 0.2))
    start = int(rng.uniform(0, 0.25 if rng.random() < 0.4 else 0.02) * made.samples.size)
    samples, step = stretch(made.samples, start, length, step)
    end = min((made.samples.size - start) / step, length)
    end = int(end * (rng.uniform(0.4, 0.95) if rng.random() < 0.25 else 1))
    samples[end:] = np.nan
    beats, marks, present = (
        (made.beats - start) / step,
        (made.marks - start) / step,
        made.present.copy(),
    )
    for wave in range(len(WAVES)):
        cut = ((marks < 0) | (marks >= end))[:, wave == WAVE_OF].any(-1)
        present[cut, wave], marks[np.ix_(cut, wave == WAVE_OF)] = 0, np.nan
    return Clip(samples, beats, marks, present)


def _with_noise(rng: Rng, samples: Wave, fs: int) -> Wave:
    recorded = np.isfinite(samples)
    samples = np.where(recorded, samples - np.median(samples[recorded]), 0)
    if rng.random() < 0.25:  # as a Holter recorder's filters leave it
        low, high = rng.choice([0.01, 0.3, 0.8]), rng.uniform(18, 50)
        samples = filtered(samples, fs, low, high, rng.choice([2, 4, 8]))
    size = filtered(samples, fs, 0.5, 1e4)[recorded].std() + 1e-6
    noise = {
        "none": lambda: np.zeros(samples.size),
        "any": lambda: noises.any_noise(rng, samples.size, fs, noises.WIDER),
        "real": lambda: unit(noises.leftover(rng, samples.size, fs)),
        "hiss": lambda: noises.hiss(rng, samples.size, fs),
    }[pick(rng, {"none": 30, "any": 40, "real": 15, "hiss": 15})]()
    noisy = samples / size * rng.choice([-1, 1]) + noise * 10 ** (-rng.uniform(2, 22) / 20)
    return np.where(recorded, noisy, np.nan).astype(np.float32)
