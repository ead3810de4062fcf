"""A training example: a clean ECG, noise, and the faults of a recording, put together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from training import clean_clips, noises, rhythms, small_features
from training.ecg import Ecg
from training.sources import Pool
from training.waves import Rng, Wave, filtered, log_uniform

Change = Callable[[Rng, Ecg], None]


class Clip(NamedTuple):
    noisy: Wave
    ecg: Ecg
    noise: Wave
    snr: float  # in dB, while the noise lasts
    feature: Wave  # the small waveform feature that was added to the ECG, or zeros


def clip(
    rng: Rng,
    pool: Pool,
    seconds: float,
    fs: float,
    labelled: bool = False,
    snr: float | None = None,
    family: noises.Family = noises.any_noise,
    change: Change | None = None,
    with_feature: float = 0,
    own_noise: float | None = None,
    dropouts: float = 0,
    cut_short: float = 0,
) -> Clip:
    """Draw one example.

    Args:
        labelled: Whether it is for the detector, which needs reliable beats and no clean target.
        snr: In dB. Without one it is drawn, and some clips get no noise at all.
        change: Is applied to the clean ECG, such as a function of `rhythms`.
        with_feature: The probability of a small waveform feature.
        own_noise: The most noise that the recording itself may have, in dB from its ECG.
        dropouts: The probability of several gaps.
        cut_short: The probability that an ECG with ectopic beats breaks off just after one.
    """
    if snr is None:
        lowest = -10 if labelled else -7
        snr = rng.uniform(*[(lowest, 13), (13, 27), (60, 90)][rng.choice(3, p=(0.72, 0.15, 0.13))])
    # Noise that is left in a target would teach the networks to leave noise in.
    max_own_noise = -10 if labelled else np.clip(-snr - 16, -25, -19)
    ecg = clean_clips.any_ecg(
        rng, pool, seconds, fs, max_own_noise if own_noise is None else own_noise, labelled
    )
    if change:
        change(rng, ecg)
    if labelled:  # a beat that the noise hides would teach the detector to invent beats
        snr -= 20 * np.log10(ecg.smallest) * rng.uniform(0.5, 1)
    if cut_short and ecg.ectopic.any() and rng.random() < cut_short:
        rhythms.cut_short(rng, ecg)
    length = ecg.clean.size
    feature = (
        small_features.any_feature(rng, ecg)
        if with_feature and rng.random() < with_feature
        else 0 * ecg.clean
    )
    ecg.clean = ecg.clean + feature
    noise = family(rng, length, fs) * np.float32(10 ** (-snr / 20))
    if rng.random() < 0.15:  # as if sampled more slowly, which leaves the upper bands empty
        top = rng.choice([24, 30, 48, 48, 60, 100])
        ecg.clean, noise, feature = filtered(np.stack([ecg.clean, noise, feature]), fs, 0, top, 16)
    if rng.random() < (0.06 if labelled else 0.01):  # a change of gain
        gain = np.where(np.arange(length) < rng.integers(length), 1, log_uniform(rng, 0.02, 0.7))
        gain = gain[:: rng.choice([1, -1])].astype(np.float32)
        ecg.clean, ecg.wander, noise = ecg.clean * gain, ecg.wander * gain, noise * gain
        feature = feature * gain
    if labelled and rng.random() < 0.04:  # no ECG at all
        ecg.clean, ecg.wander = 0 * ecg.clean, 0 * ecg.wander
        ecg.keep_beats(ecg.beats < 0)
    if labelled and rng.random() < 0.06:  # corrupted samples
        places = rng.integers(length, size=int(seconds * log_uniform(rng, 0.2, 4)))
        noise[places] += log_uniform(rng, 3, 200) * rng.choice([-1, 1])
    if rng.random() < 0.015:  # a large step, as from a knock on the cable
        start = rng.integers(length)
        noise[start : start + int(fs * log_uniform(rng, 0.1, 1.5))] += rng.normal(0, 30)
    noisy = ecg.clean + ecg.wander + noise
    if rng.random() < 0.09:  # a gap, or the padding of a short signal
        start = int(rng.uniform(0.15, 1) * length)
        noisy[start : start + int(length * rng.choice([0.002, 0.03, 0.2, 1]))] = np.nan
    if dropouts and rng.random() < dropouts:
        for start in rng.integers(-length // 10, length, rng.choice([1, 1, 2, 5])):
            noisy[max(start, 0) : max(start + int(fs * log_uniform(rng, 0.05, 3)), 0)] = np.nan
    return Clip(noisy.astype(np.float32), ecg, noise, snr, feature)
