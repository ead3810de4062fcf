"""A heart, noise, and the accidents of a recording, put together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from training import hearts, noises, signs
from training.waves import Rng, Wave, filtered, log_uniform


class Clip(NamedTuple):
    noisy: Wave
    heart: hearts.Heart
    noise: Wave
    snr: float  # in dB, while the noise lasts
    sign: Wave  # the part of the heart that was planted


def clip(
    rng: Rng,
    pool: hearts.Pool,
    seconds: float,
    fs: float,
    labelled: bool = False,
    snr: float | None = None,
    family: noises.Family = noises.any_noise,
    change: Callable[[Rng, hearts.Heart], None] | None = None,
    signed: float = 0,
    hiss: float | None = None,
    dropouts: float = 0,
    cut_short: float = 0,
) -> Clip:
    if snr is None:
        lowest = -10 if labelled else -7
        snr = rng.uniform(*[(lowest, 13), (13, 27), (60, 90)][rng.choice(3, p=(0.72, 0.15, 0.13))])
    # Noise that is left in a target would teach the networks to leave noise in.
    most_hiss = -10 if labelled else np.clip(-snr - 16, -25, -19)
    heart = hearts.heart(rng, pool, seconds, fs, most_hiss if hiss is None else hiss, labelled)
    if change:
        change(rng, heart)
    if cut_short and heart.ectopic.any() and rng.random() < cut_short:
        hearts.cut_short(rng, heart)
    length = heart.clean.size
    sign = signs.any_sign(rng, heart) if signed and rng.random() < signed else 0 * heart.clean
    heart.clean = heart.clean + sign
    noise = family(rng, length, fs) * np.float32(10 ** (-snr / 20))
    if rng.random() < 0.15:  # as if sampled more slowly, which leaves the upper bands empty
        top = rng.choice([24, 30, 48, 48, 60, 100])
        heart.clean, noise, sign = filtered(np.stack([heart.clean, noise, sign]), fs, 0, top, 16)
    if rng.random() < (0.06 if labelled else 0.01):  # a change of gain
        gain = np.where(np.arange(length) < rng.integers(length), 1, log_uniform(rng, 0.02, 0.7))
        gain = gain[:: rng.choice([1, -1])].astype(np.float32)
        heart.clean, heart.wander, noise = heart.clean * gain, heart.wander * gain, noise * gain
        sign = sign * gain
    if labelled and rng.random() < 0.04:  # no heart at all
        heart.clean, heart.wander = 0 * heart.clean, 0 * heart.wander
        heart.keep_beats(heart.beats < 0)
    if labelled and rng.random() < 0.06:  # corrupted samples
        places = rng.integers(length, size=int(seconds * log_uniform(rng, 0.2, 4)))
        noise[places] += log_uniform(rng, 3, 200) * rng.choice([-1, 1])
    if rng.random() < 0.015:  # a knock on the cable
        start = rng.integers(length)
        noise[start : start + int(fs * log_uniform(rng, 0.1, 1.5))] += rng.normal(0, 30)
    noisy = heart.clean + heart.wander + noise
    if rng.random() < 0.09:  # a gap, or the padding of a short signal
        start = int(rng.uniform(0.15, 1) * length)
        noisy[start : start + int(length * rng.choice([0.002, 0.03, 0.2, 1]))] = np.nan
    if dropouts and rng.random() < dropouts:
        for start in rng.integers(-length // 10, length, rng.choice([1, 1, 2, 5])):
            noisy[max(start, 0) : max(start + int(fs * log_uniform(rng, 0.05, 3)), 0)] = np.nan
    return Clip(noisy.astype(np.float32), heart, noise, snr, sign)
