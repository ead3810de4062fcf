"""The kinds of clip that `quality` learns from, each with how readable it is."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from training import (
    clips,
    mixed_beats,
    noises,
    non_ecg,
    rhythms,
)
from training.ecg import Ecg
from training.records import Record, records
from training.sources import Pool, only_from, sources
from training.waves import Rng, Wave, bumps, filtered, log_uniform, stretch, unit

HALF_READABLE = 1.0  # dB; the SNR from 1 to 40 Hz that counts as 0.5
STEEPNESS = 3.0  # dB; the width of the logistic step around it
MOTION_WEIGHTS = {
    "em": 12,
    "motion": 2,
    "impulses": 2,
    "transients": 2,
    "residual": 2,
    "periodic": 1,
}


class Example(NamedTuple):
    samples: Wave
    readable: Wave  # from 0 to 1
    heart: Wave  # 1 where there is an ECG, however noisy
    clip: clips.Clip | None = None  # if its clean ECG is known throughout


@cache
def _challenge(held_out: bool) -> list[list[Record]]:
    """The unreadable records, and the others."""
    found = [record for record in records(held_out) if record.database == "cinc2017"]
    return [[r for r in found if (r.label == "unreadable") == bad] for bad in (True, False)]


def from_challenge(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    readable = int(rng.random() < 0.6)
    group = _challenge(held_out)[readable]
    record = group[rng.integers(len(group))]
    lead, step = np.nan_to_num(record.leads[0]), record.fs / fs * rng.uniform(0.85, 1.15)
    start = rng.integers(max(lead.size - int(seconds * fs * step), 0) + 1)
    signal, step = stretch(lead, start, seconds * fs, step)
    signal[int((lead.size - start) / step) :] = np.nan
    return Example(
        signal * rng.choice([-1, 1]), np.full(signal.size, readable), np.ones(signal.size)
    )


def _machine(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """A train of spikes that is as regular as a heartbeat, and taller than the QRS."""
    length = seconds * fs
    noisy, ecg, *_ = clips.clip(rng, sources(held_out), seconds, fs, False, rng.uniform(10, 40))
    train = noises.spikes(rng, length, fs)
    train *= ecg.height / (np.ptp(filtered(train, fs, 1, 40)) + 1e-9)
    return Example(noisy + log_uniform(rng, 0.9, 12) * train, np.zeros(length), np.zeros(length))


def _non_ecg(rng: Rng, _: bool, seconds: int, fs: int) -> Example:
    samples = non_ecg.channel(rng, seconds * fs, fs)
    if rng.random() < 0.2:  # a short recording, which is padded
        samples[int(samples.size * rng.uniform(0.3, 1)) :] = np.nan
    return Example(samples, np.zeros(samples.size), np.zeros(samples.size))


def _any_ecg(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    return _rated(rng, clips.clip(rng, sources(held_out), seconds, fs), fs)


def _tachycardia(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    snr = rng.uniform(12, 60) if rng.random() < 0.4 else None
    made = clips.clip(rng, sources(held_out), seconds, fs, snr=snr, change=rhythms.tachycardia)
    return _rated(rng, made, fs)


def _in_motion(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Noise that resembles beats, at the levels at which the denoiser begins to mistake it."""
    pool = only_from("mitdb", held_out) if rng.random() < 0.5 else sources(held_out)
    family = partial(noises.any_noise, weights=MOTION_WEIGHTS, varied=rng.random() < 0.5)
    change = mixed_beats.mix if rng.random() < 0.2 else None
    made = clips.clip(
        rng, pool, seconds, fs, False, rng.uniform(-6, 6), family, change, own_noise=-12
    )
    return _rated(rng, made, fs, louder_share=0)


def _mixed(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    snr = rng.uniform(10, 50)
    return _rated(
        rng, clips.clip(rng, sources(held_out), seconds, fs, snr=snr, change=mixed_beats.mix), fs
    )


def _paced(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Pacing spikes that are as tall as a machine's interference, each with its beat."""
    change = partial(rhythms.pace, heights=(1, 12))
    made = clips.clip(rng, sources(held_out), seconds, fs, snr=rng.uniform(5, 40), change=change)
    return _rated(rng, made, fs)


def _smooth_pool(held_out: bool, seconds: int) -> Pool:
    """LUDB's recorder has smoothed its ECGs so much that they would pass for interference."""
    if seconds > 10:  # the length of its records
        return sources(held_out)
    return only_from("ludb", held_out)


def _smooth(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    pool = _smooth_pool(held_out, seconds)
    return _rated(rng, clips.clip(rng, pool, seconds, fs, snr=rng.uniform(20, 90)), fs)


def _junctional(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """A regular heart with no P wave is the one that is most like a train of spikes."""
    pool = _smooth_pool(held_out, seconds) if rng.random() < 0.6 else sources(held_out)
    snr = rng.uniform(20, 90) if rng.random() < 0.75 else None
    return _rated(rng, clips.clip(rng, pool, seconds, fs, snr=snr, change=_without_p), fs)


def _simulated(rng: Rng, _: bool, seconds: int, fs: int) -> Example:
    """A sum of Gaussians, as a simulator gives. Only its T wave tells it from a train of spikes."""
    length, interval = seconds * fs, 60 / log_uniform(rng, 35, 240)
    jitter = rng.choice([0, log_uniform(rng, 0.001, 0.1)])
    steps = interval * fs * rng.lognormal(0, jitter, int(1.3 * seconds / interval) + 2)
    beats = np.cumsum(steps) - steps[0] * rng.random()
    beats, close, width = (
        beats[beats < length - 1],
        min(interval, 1) ** 0.5,
        rng.uniform(0.007, 0.024),
    )
    has_p, uniform = rng.random() < 0.5, rng.uniform
    waves = [  # the delay and the width in seconds, and the height
        (-uniform(0.12, 0.22) * close, uniform(0.015, 0.03) * close, has_p * uniform(0.04, 0.25)),
        (-uniform(2, 3) * width, uniform(0.6, 1) * width, -max(uniform(-0.1, 0.3), 0)),
        (0, width, 1),
        (uniform(2, 3) * width, uniform(0.6, 1.2) * width, -(uniform(0, 0.9) ** 2)),
        (
            uniform(0.2, 0.36) * close,
            uniform(0.03, 0.07) * close,
            uniform(0.1, 0.6) * rng.choice([-1, 1, 1]),
        ),
    ]
    clean = unit(np.sum([bumps(length, beats + at * fs, w * fs, h) for at, w, h in waves], 0))
    ecg, snr = Ecg(fs, clean * rng.choice([-1, 1]), 0 * clean, beats, beats < 0), uniform(10, 70)
    noise = noises.any_noise(rng, length, fs, {"white": 3, "pink": 1, "ma": 1}) * 10 ** (-snr / 20)
    return _rated(
        rng, clips.Clip(ecg.clean + noise, ecg, noise, snr, 0 * clean), fs, clipped_share=0.35
    )


def _without_p(rng: Rng, made: Ecg) -> None:
    beats, clean = made.beats.astype(int), made.clean
    if made.wave or beats.size < 4:
        return
    early, late = rng.uniform(0.22, 0.32) * made.fs, rng.uniform(0.04, 0.07) * made.fs
    early = min(early, 0.45 * np.diff(beats).min())
    for low, high in np.maximum(beats[:, None] - [int(early), int(late)], 0):
        clean[low:high] = np.linspace(clean[low], clean[high], max(high - low, 0))
    if rng.random() < 0.4:  # as even as a pacemaker or a simulator makes it
        start, last = max(beats[1] - int(late), 0), rng.integers(2, beats.size)
        loop = clean[start : beats[last] - int(late)]
        made.clean = np.resize(loop - np.linspace(loop[0], loop[-1], loop.size), clean.size)
        repeated = (np.c_[: clean.size : loop.size] + made.beats[1:last] - start).ravel()
        made.beats = repeated[repeated < clean.size - 1]
        made.ectopic = made.beats < 0


def _rated(
    rng: Rng, made: clips.Clip, fs: int, louder_share: float = 0.3, clipped_share: float = 0.1
) -> Example:
    louder = 10 ** rng.uniform(0, 0.8) if rng.random() < louder_share else 1
    noisy, heart = made.noisy + (louder - 1) * made.noise, np.ones(made.noisy.size)
    power = filtered(louder * made.noise, fs, 1, 40) ** 2
    power = ndimage.uniform_filter1d(ndimage.uniform_filter1d(power, fs), fs // 2)
    signal_power = filtered(made.ecg.clean, fs, 1, 40).var() + 1e-9
    snr = -10 * np.log10(np.maximum(power, 1e-6) / signal_power)
    if rng.random() < clipped_share and np.nanmedian(snr) > 8:  # a clipped ECG is no pulse train
        peak = made.ecg.clean[np.abs(made.ecg.clean).argmax()]
        rails = sorted([rng.uniform(0.25, 0.9) * peak, -np.copysign(np.inf, peak)])
        noisy, made.ecg.clean = np.clip(noisy, *rails), np.clip(made.ecg.clean, *rails)
    if rng.random() < 0.18:  # the lead is off, for some seconds or throughout
        first = rng.uniform(-2, 0.8) * noisy.size / fs
        off = slice(max(int(first * fs), 0), int(max(first + rng.uniform(3, 20), 0) * fs) or None)
        noise = noises.any_noise(rng, noisy.size, fs, noises.BROADER_WEIGHTS) * 10 ** rng.uniform(
            -1.5, 0.5
        )
        noisy[off], heart[off] = noise[off], 0
    readable = heart / (1 + np.exp((HALF_READABLE - snr) / STEEPNESS))
    return Example(noisy, readable, heart, made if heart.all() else None)


KIND_WEIGHTS = {_any_ecg: 42, _in_motion: 26, _mixed: 5, _tachycardia: 17, _paced: 5, _smooth: 7}
KIND_WEIGHTS |= {_junctional: 8, _simulated: 9, _machine: 6, _non_ecg: 18}
