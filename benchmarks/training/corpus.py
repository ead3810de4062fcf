"""Random noisy clips, from the only data that shipped numbers may be fitted to.

- the first half of each NSTDB noise record, and synthetic noise;
- mitdb before minute 9 and after minute 22;
- qtdb after minute 2, without the records that are scored or were cut from scored databases.

Every eighth of those qtdb subjects is held out, to validate on.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from benchmarks import recordings
from ecgjax.evaluation.sources import without_wander

SCORED = (
    "sel123 sel233 sel302 sel307 sel820 sel853 sel16420 sel16795 sele0106 sel49 sel14046 sel15814"
)
RECORDED = ("ma", "em", "bw")


class Source(NamedTuple):
    record: recordings.Record
    clean: np.ndarray


class Clip(NamedTuple):
    noisy: np.ndarray
    clean: np.ndarray
    beats: np.ndarray  # fractional sample positions
    abnormal: np.ndarray  # the positions of ectopic beats, and of those that were cut out
    snr: float = np.inf


def _permitted(name: str) -> bool:
    number = int(name[3:]) if name[3:].isdigit() else 0
    return not (name in SCORED.split() or 100 <= number <= 233 or 16265 <= number <= 17453)


@cache
def sources(held_out: bool = False, labelled: bool = False) -> list[Source]:
    names = [name for name in recordings.names("qtdb") if _permitted(name)]
    names = [name for index, name in enumerate(names) if (index % 8 == 3) == held_out]
    parts = [recordings.record("qtdb", name).part(120, 895) for name in names]
    if not held_out:
        for record in recordings.records("mitdb"):
            parts += [record.part(0, 540), record.part(1320, 1805)]
    return [
        Source(part, without_wander(part.leads, part.fs).astype(np.float32))
        for part in parts
        if part.beats.size or not labelled
    ]


def _stretch(rng, rows: np.ndarray, length: int, step: float, around: int | None = None):
    """`length` samples taken about `step` apart, with where they start and the exact step."""
    margin = length // 16
    wanted = fft.next_fast_len(length + 2 * margin, True)
    taken = fft.next_fast_len(round(wanted * step), True)
    start = rng.integers(rows.shape[-1] - taken)
    if around is not None:
        start = np.clip(around - int(taken * rng.uniform(0.2, 0.8)), 0, rows.shape[-1] - taken)
    resampled = signal.resample(rows[..., start : start + taken], wanted, axis=-1)
    return resampled[..., margin : margin + length], start + margin * taken / wanted, taken / wanted


def unit_noise(rng, kind: str, length: int, fs: float) -> np.ndarray:
    if kind in RECORDED:
        channel = recordings.record("nstdb", kind).leads[rng.integers(2), :325_000]
        noise = _stretch(rng, channel, length, 360 / fs * np.exp(rng.normal(0, 0.12)))[0]
        noise = noise[:: rng.choice([1, 1, 1, -1])] * rng.choice([-1, 1])
    else:
        exponent = {"white": 0, "pink": 1, "any": rng.uniform(-0.5, 2)}[kind]
        spectrum = fft.rfft(rng.standard_normal(length))
        spectrum *= np.maximum(np.arange(spectrum.size), 1) ** (-exponent / 2)
        noise = fft.irfft(spectrum, length)
    return (noise - noise.mean()) / noise.std()


def _noise(rng, length: int, fs: float) -> np.ndarray:
    kinds, odds = ("white", "pink", "any", *RECORDED), (0.17, 0.13, 0.05, 0.23, 0.31, 0.11)
    noise = unit_noise(rng, rng.choice(kinds, p=odds), length, fs)
    if rng.random() < 0.35:
        noise += unit_noise(rng, rng.choice(kinds, p=odds), length, fs) * 10 ** rng.uniform(-1, 0)
    if rng.random() < 0.07:  # in bursts
        knots = np.exp(rng.normal(0, 1.5, rng.integers(3, 16)))
        noise *= np.interp(np.linspace(0, knots.size - 1, length), np.arange(knots.size), knots)
    return noise / noise.std()


def _pause(rng, waves: np.ndarray, beats: np.ndarray, fs: float) -> np.ndarray:
    """Flatten some beats of `waves` in place, and return which beats are left."""
    first = rng.integers(1, beats.size - 2)
    last = min(first + rng.choice([0, 0, 0, 1, 3, 7]), beats.size - 2)
    low = max(int(beats[first] - rng.uniform(0.08, 0.3) * fs), int(beats[first - 1] + 0.1 * fs))
    high = int(beats[last] + rng.uniform(0.6, 0.8) * (beats[last + 1] - beats[last]))
    waves[:, low:high] = np.linspace(waves[:, low], waves[:, high], max(high - low, 0), axis=-1)
    return (beats < low) | (beats > high)


def clean_clip(rng, pool: list[Source], seconds: float, fs: float) -> Clip:
    """A clip to which no noise has been added yet; some keep their own baseline wander."""
    record, level = pool[rng.integers(len(pool))]
    lead, length = int(rng.random() < 0.35), round(seconds * fs)
    odd = ~np.isin(record.symbols, list("NLR/"))
    around = rng.choice(record.beats[odd]) if odd.any() and rng.random() < 0.4 else None
    step = record.fs / fs * np.exp(np.clip(rng.normal(0.05, 0.16), -0.35, 0.55))
    both = np.stack([record.leads[lead], level[lead]])
    waves, start, step = _stretch(rng, both, length, step, around)
    beats = (record.beats - start) / step
    inside = (beats >= 0) & (beats < length - 1)
    beats, odd = beats[inside], odd[inside]
    abnormal = beats[odd]
    if rng.random() < 0.7:
        waves[0] = waves[1]
    if rng.random() < 0.2 and beats.size > 4:
        left = _pause(rng, waves, beats, fs)
        beats, abnormal = beats[left], beats[odd | ~left]
    if rng.random() < 0.2:  # as a monitor's own filter leaves it
        hertz = fft.rfftfreq(length, 1 / fs)
        response = 1 / (1 + (hertz / rng.uniform(14, 45)) ** rng.choice([2, 4, 8]))
        waves = fft.irfft(fft.rfft(waves) * response, length)
    if rng.random() < 0.14:  # and its high-pass, which may be far above the diagnostic 0.5 Hz
        ratio = (fft.rfftfreq(length, 1 / fs) / rng.uniform(1, 8)) ** 2
        waves = fft.irfft(fft.rfft(waves[[1, 1]]) * ratio / (1 + ratio), length)
    waves = waves * rng.choice([-1, 1]) / (waves[1].std() + 1e-6)
    return Clip(waves[0], waves[1] - waves[1].mean(), beats, abnormal)


def noisy_clip(rng, pool: list[Source], seconds: float, fs: float, lowest_snr: float) -> Clip:
    clip = clean_clip(rng, pool, seconds, fs)
    snr = rng.uniform(*[(lowest_snr, 12), (12, 35), (50, 90)][rng.choice(3, p=(0.56, 0.28, 0.16))])
    hiss = snr > 12 and rng.random() < 0.3  # a good recording is left with its amplifier's noise
    noise = rng.standard_normal(clip.clean.size) if hiss else _noise(rng, clip.clean.size, fs)
    noise *= 10 ** (-snr / 20)
    if rng.random() < 0.03:  # no heart at all
        clip = Clip(0 * noise, 0 * noise, clip.beats[:0], clip.abnormal[:0])
    noisy = clip.noisy + noise
    if rng.random() < 0.12:  # a gap, or the padding of a short signal
        start = int(rng.uniform(0.15, 1) * noisy.size)
        noisy[start : start + int(noisy.size * rng.choice([0.002, 0.03, 0.2, 1]))] = np.nan
    return clip._replace(noisy=noisy, snr=snr)
