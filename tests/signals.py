"""Test signals. Most have one rate and length, since each new pair costs a compilation."""

from functools import cache

import numpy as np
from scipy import signal

FS, SECONDS = 128, 30
LENGTH = FS * SECONDS


@cache
def _five_minutes():
    """MIT-BIH record 208 (Moody and Mark 2001), as SleepECG ships it."""
    import sleepecg

    samples, fs = sleepecg.get_toy_ecg()
    highpass = signal.butter(2, 0.5, "highpass", fs=FS, output="sos")
    return signal.sosfiltfilt(highpass, signal.resample_poly(samples, FS, int(fs)))


def real(count):
    return _five_minutes()[LENGTH * 4 :][: count * LENGTH].reshape(count, LENGTH)


WAVES = (  # mV, and seconds from the R peak and of width
    (0.15, -0.16, 0.022),
    (-0.1, -0.028, 0.009),
    (1.1, 0.0, 0.011),
    (-0.25, 0.03, 0.01),
    (0.3, 0.26, 0.045),
)


def beat_times(seconds=SECONDS, interval=0.82):
    count = np.arange(int(seconds / interval) + 2)
    times = 0.45 + interval * (count + 0.02 * np.sin(1.3 * count))
    return times[times < seconds - 0.1]


def drawn(times=None, fs=FS, seconds=SECONDS, waves=WAVES):
    """ECG with R peaks at known times, drawn without ecgjax, with a mean of zero."""
    time = np.arange(round(seconds * fs)) / fs
    x = np.zeros(time.size)
    for beat in beat_times(seconds) if times is None else times:
        near = slice(max(int((beat - 0.5) * fs), 0), int((beat + 0.7) * fs))
        for height, centre, width in waves:
            x[near] += height * np.exp(-0.5 * ((time[near] - beat - centre) / width) ** 2)
    return x - x.mean()


def racing(rate):
    """A tachycardia of so many beats a minute, and their times. P and T close up on the QRS."""
    times, close = beat_times(interval=60 / rate), np.sqrt(60 / rate)
    waves = [(h, at * close, w * close) if abs(at) > 0.1 else (h, at, w) for h, at, w in WAVES]
    return drawn(times, waves=waves), times


VENTRICULAR = ((-0.3, -0.05, 0.02), (1.5, 0.0, 0.028), (-0.5, 0.27, 0.06))


def bigeminy():
    """Every other beat is ventricular and early. With the times of the usual ones and of those."""
    usual = beat_times(interval=1.6)
    odd = (usual + 0.55)[usual < SECONDS - 1]
    return drawn(usual) + drawn(odd, waves=VENTRICULAR), usual, odd


def fibrillation():
    """Ventricular: waves of 4 to 6 Hz that wax and wane."""
    time = np.arange(LENGTH) / FS
    return np.sin(2 * np.pi * np.cumsum(5 + np.sin(3 * time)) / FS) * (2 + np.sin(time)) / 6


def with_noise(clean, snr_db, seed=0, correlation=0.0):
    white = np.random.default_rng(seed).standard_normal(clean.shape)
    added = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)
    return clean + added * clean.std(-1, keepdims=True) * 10 ** (-snr_db / 20)


def gain_db(clean, noisy, output):
    return 10 * np.log10(np.nanvar(noisy - clean, -1) / np.nanvar(np.asarray(output) - clean, -1))
