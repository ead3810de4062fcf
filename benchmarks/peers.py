"""Other libraries and conventional filters that the benchmarks compare ecgjax with."""

import numpy as np

from ecgjax.evaluation import bandpass as bandpass
from ecgjax.evaluation import wavelet as wavelet


def neurokit(signals, fs):
    import neurokit2

    return np.array([neurokit2.ecg_clean(x, sampling_rate=int(fs)) for x in signals])


def neurokit_with_peaks(signals, fs):
    import neurokit2

    return [neurokit2.ecg_findpeaks(x, sampling_rate=int(fs)) for x in neurokit(signals, fs)]


def dwt(clean, beats, fs):
    """Delineate with NeuroKit2's discrete wavelet transform method, given the beats."""
    import neurokit2

    pairs = zip(clean, beats, strict=True)
    return [neurokit2.ecg_delineate(x, at, int(fs), method="dwt")[1] for x, at in pairs]


def sleepecg_peaks(samples, fs):
    import sleepecg

    return sleepecg.detect_heartbeats(samples, fs)
