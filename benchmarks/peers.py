"""What a user would run instead of ecgjax."""

import numpy as np
from scipy import signal


def neurokit(signals, fs):
    import neurokit2

    return np.array([neurokit2.ecg_clean(x, sampling_rate=int(fs)) for x in signals])


def neurokit_with_peaks(signals, fs):
    import neurokit2

    return [neurokit2.ecg_findpeaks(x, sampling_rate=int(fs)) for x in neurokit(signals, fs)]


def dwt(clean, beats, fs):
    import neurokit2

    pairs = zip(clean, beats, strict=True)
    return [neurokit2.ecg_delineate(x, at, int(fs), method="dwt")[1] for x, at in pairs]


def bandpass(signals, fs):
    """Butterworth, 0.5 to 40 Hz, zero phase."""
    sections = signal.butter(2, [0.5, 40], "bandpass", fs=fs, output="sos")
    return signal.sosfiltfilt(sections, signals, padtype="even", padlen=int(3 * fs))


def wavelet(signals, fs):
    """A 0.5 Hz high-pass, then soft thresholds that minimise Stein's risk estimate (sym5)."""
    import pywt

    from ecgjax.evaluation.sources import without_wander

    coarse, *details = pywt.wavedec(without_wander(signals, fs), "sym5", level=4)
    sigma = np.median(np.abs(details[-1]), axis=-1, keepdims=True) / 0.6745 + 1e-12
    thresholds = sigma * np.linspace(0, 4.5, 91)[:, None, None]
    for band in details:
        risk = np.minimum(band**2, thresholds**2) - 2 * sigma**2 * (np.abs(band) <= thresholds)
        best = np.take_along_axis(thresholds, risk.sum(-1, keepdims=True).argmin(0)[None], 0)[0]
        band -= np.clip(band, -best, best)
    return pywt.waverec([coarse, *details], "sym5")[..., : signals.shape[-1]]


def sleepecg_peaks(samples, fs):
    import sleepecg

    return sleepecg.detect_heartbeats(samples, fs)
