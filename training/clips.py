"""Making one training example from a clean ECG, noise, and recording faults such as gaps.

A clip is a few seconds of one lead. A pool holds the records that clips are cut from, by database.
A record's own noise is the noise that it was recorded with, as opposed to the noise that is added
here. A small feature is a low-amplitude detail, such as T-wave alternans or a notch, that is added
to the clean ECG so that the denoiser learns to keep it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from training import clean_clips, noises, rhythms, small_features
from training.ecg import Ecg
from training.sources import Pool
from training.waves import Rng, Wave, filtered, log_uniform

Change = Callable[[Rng, Ecg], None]  # modifies an ECG in place


class Clip(NamedTuple):
    """A network's noisy input, and the parts that it was made from."""

    noisy: Wave  # the sum of the clean ECG, its baseline wander and `noise`; NaN in gaps
    ecg: Ecg
    noise: Wave
    snr: float  # the SNR in dB; for noise in bursts, during the bursts
    feature: Wave  # the small waveform feature that was added to the ECG, or zeros


def clip(
    rng: Rng,
    pool: Pool,
    seconds: float,
    fs: float,
    for_detector: bool = False,
    snr: float | None = None,
    family: noises.Family = noises.any_noise,
    change: Change | None = None,
    with_feature: float = 0,
    own_noise: float | None = None,
    dropouts: float = 0,
    cut_short: float = 0,
) -> Clip:
    """Return a random clip of ECG with noise added.

    Args:
        for_detector: Whether the clip is for the beat detector, which needs reliable beat labels
            and tolerates more of the record's own noise.
        snr: The SNR in dB. By default it is random, and in some clips the noise is negligible.
        family: The function that generates the noise.
        change: A function that modifies the clean ECG first, such as `rhythms.tachycardia`.
        with_feature: The probability of adding a small feature.
        own_noise: The limit on the record's own noise, in dB relative to its ECG. By default it
            depends on `for_detector` and `snr`.
        dropouts: The probability of adding one to five gaps of up to 3 s.
        cut_short: The probability that an ECG with ectopic beats ends, or has a gap, just after
            one.
    """
    if snr is None:
        lowest = -10 if for_detector else -7
        snr = rng.uniform(*[(lowest, 13), (13, 27), (60, 90)][rng.choice(3, p=(0.72, 0.15, 0.13))])
    # The denoiser's target must have far less noise than its input, or it learns to leave noise in.
    max_own_noise = -10 if for_detector else np.clip(-snr - 16, -25, -19)
    ecg = clean_clips.any_ecg(
        rng, pool, seconds, fs, max_own_noise if own_noise is None else own_noise, for_detector
    )
    if change:
        change(rng, ecg)
    # Raise the SNR if some beats are small. A labelled beat that is hidden by noise would teach the
    # detector to invent beats.
    if for_detector:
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
    if rng.random() < 0.15:  # low-pass, to mimic a signal upsampled from a lower sampling rate
        top = rng.choice([24, 30, 48, 48, 60, 100])
        ecg.clean, noise, feature = filtered(np.stack([ecg.clean, noise, feature]), fs, 0, top, 16)
    if rng.random() < (0.06 if for_detector else 0.01):  # a step in the recorder's gain
        gain = np.where(np.arange(length) < rng.integers(length), 1, log_uniform(rng, 0.02, 0.7))
        gain = gain[:: rng.choice([1, -1])].astype(np.float32)
        ecg.clean, ecg.wander, noise = ecg.clean * gain, ecg.wander * gain, noise * gain
        feature = feature * gain
    if for_detector and rng.random() < 0.04:  # no ECG at all
        ecg.clean, ecg.wander = 0 * ecg.clean, 0 * ecg.wander
        ecg.keep_beats(ecg.beats < 0)
    if for_detector and rng.random() < 0.06:  # corrupted samples
        places = rng.integers(length, size=int(seconds * log_uniform(rng, 0.2, 4)))
        noise[places] += log_uniform(rng, 3, 200) * rng.choice([-1, 1])
    if rng.random() < 0.015:  # a brief, large offset, as from a knock on the cable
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
