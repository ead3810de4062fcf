"""The clips that `quality` learns from: a few seconds of one channel, with two targets.

At each sample, `readable` says from 0 to 1 how readable the ECG is, and `has_ecg` says whether
there is an ECG at all. Each key of `KIND_WEIGHTS` is a function that makes one kind of clip.
Several kinds are true ECGs that resemble interference, so that the network learns not to reject
those. A pool holds records by database, and `held_out` selects the validation records.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from training import clips, mixed_beats, noises, non_ecg, rhythms
from training.ecg import Ecg
from training.records import Record, records
from training.sources import Pool, only_from, sources
from training.waves import Rng, Wave, bumps, filtered, log_uniform, stretch, unit

Gaussian = tuple[float, float, float]  # its delay from the R peak in s, its width in s, its height
# `readable` is a logistic function of the local SNR at 1 to 40 Hz. It is 0.5 at this SNR, in dB.
HALF_READABLE = 1.0
STEEPNESS = 3.0  # the rise in SNR, in dB, that adds one to the log-odds of `readable`
# The sampling weights of the noises in `_in_motion`, by their keys in `noises.FOR_TRAINING`.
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
    readable: Wave  # from 0 for unreadable to 1 for readable
    has_ecg: Wave  # 1 where there is an ECG, however noisy
    clip: clips.Clip | None = None  # its clean ECG and beats, if those are known for the whole clip


@cache
def _challenge(held_out: bool) -> list[list[Record]]:
    """Return the 2017 PhysioNet Challenge's records in two lists: unreadable, and readable."""
    found = [record for record in records(held_out) if record.database == "cinc2017"]
    return [[r for r in found if (r.label == "unreadable") == bad] for bad in (True, False)]


def from_challenge(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Return a clip of the 2017 PhysioNet Challenge, whose `readable` is its record's label."""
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
    """Return an ECG hidden by a regular train of tall spikes, labelled as having no ECG."""
    length = seconds * fs
    noisy, ecg, *_ = clips.clip(rng, sources(held_out), seconds, fs, False, rng.uniform(10, 40))
    train = noises.spikes(rng, length, fs)
    train *= ecg.height / (np.ptp(filtered(train, fs, 1, 40)) + 1e-9)
    return Example(noisy + log_uniform(rng, 0.9, 12) * train, np.zeros(length), np.zeros(length))


def _non_ecg(rng: Rng, _: bool, seconds: int, fs: int) -> Example:
    """Return a channel without an ECG, such as noise, a counter or breathing."""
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
    """Return an ECG in motion noise at -6 to 6 dB, where the denoiser can take noise for beats."""
    pool = only_from("mitdb", held_out) if rng.random() < 0.5 else sources(held_out)
    family = partial(noises.any_noise, weights=MOTION_WEIGHTS, varied=rng.random() < 0.5)
    change = mixed_beats.mix if rng.random() < 0.2 else None
    made = clips.clip(
        rng, pool, seconds, fs, False, rng.uniform(-6, 6), family, change, own_noise=-12
    )
    return _rated(rng, made, fs, louder_share=0)


def _mixed(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Return an ECG in light noise, some of whose beats have another shape or size."""
    snr = rng.uniform(10, 50)
    return _rated(
        rng, clips.clip(rng, sources(held_out), seconds, fs, snr=snr, change=mixed_beats.mix), fs
    )


def _paced(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Return an ECG with pacing spikes before its beats, as tall as the spikes of `_machine`."""
    change = partial(rhythms.pace, heights=(1, 12))
    made = clips.clip(rng, sources(held_out), seconds, fs, snr=rng.uniform(5, 40), change=change)
    return _rated(rng, made, fs)


def _smooth_pool(held_out: bool, seconds: int) -> Pool:
    """Return a pool of LUDB's records, or of all records if the clip is too long for LUDB's.

    The recorder of the database LUDB smoothed its ECGs so much that they can pass for interference.
    """
    if seconds > 10:  # LUDB's records last 10 s
        return sources(held_out)
    return only_from("ludb", held_out)


def _smooth(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Return a nearly noise-free ECG from `_smooth_pool`."""
    pool = _smooth_pool(held_out, seconds)
    return _rated(rng, clips.clip(rng, pool, seconds, fs, snr=rng.uniform(20, 90)), fs)


def _junctional(rng: Rng, held_out: bool, seconds: int, fs: int) -> Example:
    """Return an ECG with its P waves removed, as in a junctional rhythm.

    A regular ECG without P waves is the easiest to mistake for a train of spikes.
    """
    pool = _smooth_pool(held_out, seconds) if rng.random() < 0.6 else sources(held_out)
    snr = rng.uniform(20, 90) if rng.random() < 0.75 else None
    return _rated(rng, clips.clip(rng, pool, seconds, fs, snr=snr, change=_without_p), fs)


def _simulated(rng: Rng, _: bool, seconds: int, fs: int) -> Example:
    """Return an ECG with a narrow QRS that is a sum of Gaussians, as from a simulator.

    Half of these have no P wave, so only the T wave distinguishes them from a train of spikes.
    """
    uniform = rng.uniform
    interval, width = 60 / log_uniform(rng, 35, 240), uniform(0.007, 0.024)
    scale = min(interval, 1) ** 0.5
    t_height = uniform(0.1, 0.6) * rng.choice([-1, 1, 1])
    waves = [
        _p_wave(rng, scale),
        (-uniform(2, 3) * width, uniform(0.6, 1) * width, -max(uniform(-0.1, 0.3), 0)),
        (0, width, 1),
        (uniform(2, 3) * width, uniform(0.6, 1.2) * width, -(uniform(0, 0.9) ** 2)),
        (uniform(0.2, 0.36) * scale, uniform(0.03, 0.07) * scale, t_height),
    ]
    return _rated(rng, _from_gaussians(rng, waves, interval, seconds, fs), fs, clipped_share=0.35)


def _wide_qrs(rng: Rng, _: bool, seconds: int, fs: int) -> Example:
    """Return a simulated ECG with a wide QRS and an opposite T wave, as in bundle branch block.

    Most are clipped, which makes the QRS resemble a square pulse.
    """
    uniform = rng.uniform
    interval, width = 60 / log_uniform(rng, 40, 130), uniform(0.016, 0.032)
    scale = min(interval, 1) ** 0.5
    waves = [
        _p_wave(rng, scale),
        (0, width, 1),
        (uniform(1, 2.2) * width, uniform(0.7, 1.1) * width, uniform(0.3, 1)),
        (uniform(0.24, 0.38) * scale, uniform(0.045, 0.11) * scale, -uniform(0.15, 0.6)),
    ]
    return _rated(rng, _from_gaussians(rng, waves, interval, seconds, fs), fs, clipped_share=0.7)


def _p_wave(rng: Rng, scale: float) -> Gaussian:
    """Return a P wave, whose height is zero half of the time. `scale` multiplies its times."""
    height = rng.choice([0, rng.uniform(0.04, 0.25)])
    return -rng.uniform(0.12, 0.22) * scale, rng.uniform(0.015, 0.03) * scale, height


def _from_gaussians(
    rng: Rng, waves: list[Gaussian], interval: float, seconds: int, fs: int
) -> clips.Clip:
    """Return a clip in light noise that repeats the waves about every `interval` seconds."""
    length, jitter = seconds * fs, rng.choice([0, log_uniform(rng, 0.001, 0.1)])
    steps = interval * fs * rng.lognormal(0, jitter, int(1.3 * seconds / interval) + 2)
    beats = np.cumsum(steps) - steps[0] * rng.random()
    beats = beats[beats < length - 1]
    clean = unit(np.sum([bumps(length, beats + at * fs, w * fs, h) for at, w, h in waves], 0))
    ecg = Ecg(fs, clean * rng.choice([-1, 1]), 0 * clean, beats, beats < 0)
    snr = rng.uniform(10, 70)
    noise = noises.any_noise(rng, length, fs, {"white": 3, "pink": 1, "ma": 1}) * 10 ** (-snr / 20)
    return clips.Clip(ecg.clean + noise, ecg, noise, snr, 0 * clean)


def _without_p(rng: Rng, made: Ecg) -> None:
    """Erase the ECG's P waves in place.

    An ECG with under four beats, or with fibrillation, flutter or AV block, is left as it is.
    """
    beats, clean = made.beats.astype(int), made.clean
    if made.wave or beats.size < 4:
        return
    early, late = rng.uniform(0.22, 0.32) * made.fs, rng.uniform(0.04, 0.07) * made.fs
    early = min(early, 0.45 * np.diff(beats).min())
    for low, high in np.maximum(beats[:, None] - [int(early), int(late)], 0):
        clean[low:high] = np.linspace(clean[low], clean[high], max(high - low, 0))
    # Repeat some cycles exactly, to be as regular as a pacemaker or a simulator.
    if rng.random() < 0.4:
        start, last = max(beats[1] - int(late), 0), rng.integers(2, beats.size)
        loop = clean[start : beats[last] - int(late)]
        made.clean = np.resize(loop - np.linspace(loop[0], loop[-1], loop.size), clean.size)
        repeated = (np.c_[: clean.size : loop.size] + made.beats[1:last] - start).ravel()
        made.beats = repeated[repeated < clean.size - 1]
        made.ectopic = made.beats < 0


def _rated(
    rng: Rng, made: clips.Clip, fs: int, louder_share: float = 0.3, clipped_share: float = 0.1
) -> Example:
    """Return the clip as an `Example`, with `readable` computed from its local SNR.

    Its noise is amplified with the probability `louder_share`. If its SNR is high, its peaks are
    clipped with the probability `clipped_share`. In some clips, noise replaces the ECG for a time.
    """
    louder = 10 ** rng.uniform(0, 0.8) if rng.random() < louder_share else 1
    noisy, has_ecg = made.noisy + (louder - 1) * made.noise, np.ones(made.noisy.size)
    power = filtered(louder * made.noise, fs, 1, 40) ** 2
    power = ndimage.uniform_filter1d(ndimage.uniform_filter1d(power, fs), fs // 2)
    signal_power = filtered(made.ecg.clean, fs, 1, 40).var() + 1e-9
    snr = -10 * np.log10(np.maximum(power, 1e-6) / signal_power)
    # Saturate the peaks but keep the targets, so that a saturated ECG is not taken for square
    # pulses.
    if rng.random() < clipped_share and np.nanmedian(snr) > 8:
        peak = made.ecg.clean[np.abs(made.ecg.clean).argmax()]
        rails = sorted([rng.uniform(0.25, 0.9) * peak, -np.copysign(np.inf, peak)])
        noisy, made.ecg.clean = np.clip(noisy, *rails), np.clip(made.ecg.clean, *rails)
    if rng.random() < 0.18:  # the electrode is detached, for some seconds or throughout
        first = rng.uniform(-2, 0.8) * noisy.size / fs
        off = slice(max(int(first * fs), 0), int(max(first + rng.uniform(3, 20), 0) * fs) or None)
        noise = noises.any_noise(rng, noisy.size, fs, noises.BROADER_WEIGHTS) * 10 ** rng.uniform(
            -1.5, 0.5
        )
        noisy[off], has_ecg[off] = noise[off], 0
    readable = has_ecg / (1 + np.exp((HALF_READABLE - snr) / STEEPNESS))
    return Example(noisy, readable, has_ecg, made if has_ecg.all() else None)


# The sampling weight of each kind of clip.
KIND_WEIGHTS = {_any_ecg: 42, _in_motion: 26, _mixed: 5, _tachycardia: 17, _paced: 5, _smooth: 7}
KIND_WEIGHTS |= {_junctional: 8, _simulated: 9, _wide_qrs: 4, _machine: 6, _non_ecg: 18}
