"""Accuracy of every method and of other libraries, and what `auto` does to individual beats.

python -m benchmarks.accuracy [PART...]
"""

import sys
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
from scipy import signal
from wfdb.processing import compare_annotations

import ecgjax
from benchmarks import common, peers, recordings
from benchmarks.common import KEY, show
from ecgjax import evaluation
from ecgjax.evaluation.sources import without_wander
from ecgjax.execution import hints
from ecgjax.methods import METHODS

NOISES = ["white", "pink", "ma", "em", "bw", "mains"]
DENOISERS = {
    **{name: lambda x, fs, name=name: ecgjax.denoise(x, fs, name) for name in METHODS},
    "NeuroKit2": peers.neurokit,
    "band-pass": peers.bandpass,
    "wavelet": peers.wavelet,
}


def with_noise(clean, kind, snr, fs):
    """Add white noise, or one of the NSTDB noises, at `snr` dB."""
    if kind == "white":
        added = evaluation.noise(KEY, kind, clean.shape, fs)
    else:
        added = evaluation.excerpts(KEY, common.recorded_noise(fs)[kind], clean.shape)
    return np.asarray(evaluation.mix(clean, added, snr))


def centred(x):
    return np.asarray(x - x.mean(-1, keepdims=True))


def decibels(numerator, denominator, axis=-1):
    """Return the ratio of the energies of two signals, in dB."""
    return 10 * np.log10(np.sum(numerator**2, axis) / np.sum(denominator**2, axis))


def gains():
    """Print each denoiser's mean SNR improvement in each noise."""
    for title, clean, fs in populations():
        cases = {"noises": NOISES, "snrs": [-5, 0, 5, 10], "recorded": common.recorded_noise(fs)}
        table = evaluation.sweep(KEY, clean, fs, methods=DENOISERS, **cases)
        means = table.pivot_table("snr_improvement", "method", "noise", sort=False)
        show(f"{title}: mean SNR improvement (dB), inputs of -5 to 10 dB", means)


def harm():
    """Print how much each denoiser distorts clean input, ventricular beats and QRS complexes."""
    clips = common.arrhythmia_clips()
    clean = np.array([clip.leads[0] for clip in clips])
    noisy, ventricular = with_noise(clean, "ma", 10, 360), np.zeros(clean.shape, bool)
    qrs = [
        (row, slice(max(b - 22, 0), b + 22)) for row, clip in enumerate(clips) for b in clip.beats
    ]
    for row, clip in zip(ventricular, clips, strict=True):
        for beat in clip.beats[clip.symbols == "V"]:
            row[max(beat - 54, 0) : beat + 108] = True
    # Leave out 2 s at each end, where a single edge transient would dominate the total error.
    ventricular[:, :720] = ventricular[:, -720:] = False
    above_wander, rows = signal.butter(4, 1, "highpass", fs=360, output="sos"), {}
    for name, denoise in DENOISERS.items():
        change = signal.sosfiltfilt(
            above_wander, denoise(clean, 360) - clean, padtype="even", padlen=1080
        )
        output, kept = np.asarray(denoise(noisy, 360)), decibels(clean, change)
        shapes = [signal.detrend(clean[where]) for where in qrs]
        rows[name] = {
            "clean input, median SNR": np.median(kept),
            "worst": kept.min(),
            "ventricular gain": decibels(
                (noisy - clean)[ventricular], centred(output - clean)[ventricular]
            ),
            f"QRS halved, of {len(qrs)}": sum(
                int(output[where] @ shape < shape @ shape / 2)
                for where, shape in zip(qrs, shapes, strict=True)
            ),
        }
    show(
        "Harm (dB); the last two with muscle noise at 10 dB", pd.DataFrame.from_dict(rows, "index")
    )


def kept_when_cut_short():
    """Return the fraction that `denoise` keeps of each ventricular QRS near an end or a gap.

    Each beat lies within 0.2 s before the end of a 10 s clip, or before a gap of 1 s. The case
    "neither" is the control, with the beat in the middle of a complete clip.
    """
    rng, length, shares, ectopic = np.random.default_rng(0), 3600, {}, []
    for record in (record.part(*recordings.UNFITTED) for record in recordings.records("mitdb")):
        lead, beats = without_wander(record.leads[0], 360), record.beats[record.symbols == "V"]
        beats = beats[(beats > length) & (beats < lead.size - length)]
        ectopic += [(lead, int(beat)) for beat in rng.permutation(beats)[:40]]
    time, before_cut = np.arange(length), rng.integers(4, 72, len(ectopic))
    places = {"the end": (length, 0), "a gap": (length // 2, 360), "neither": (length // 2, 0)}
    for title, (cut, missing) in places.items():
        at = cut - before_cut
        clean = np.array([x[b - k :][:length] for (x, b), k in zip(ectopic, at, strict=True)])
        gap = (time >= cut) & (time < cut + missing)
        qrs = clean * (np.abs(time - at[:, None]) < 18) * ~gap
        for noise, signals in (("clean", clean), ("ma 10", with_noise(clean, "ma", 10, 360))):
            output = ecgjax.denoise(np.where(gap, np.nan, signals), 360)
            shares[title, noise] = np.nansum(np.asarray(output) * qrs, -1) / np.sum(qrs**2, -1)
    return pd.DataFrame(shares)


def cut_short():
    """Print how many ventricular beats are erased just before an end or a gap."""
    kept = kept_when_cut_short()
    erased = (kept < 0.5).sum().unstack(0)
    show(f"Ventricular beats that lose more than half, of {len(kept)}", erased, 0)


@cache
def populations():
    """Return a title, clean clips and their sampling rate, for normal and for arrhythmic ECG."""
    arrhythmia = np.array([clip.leads[0] for clip in common.arrhythmia_clips((660,))])
    return ("Normal", common.normal_clips(2), 128), ("Arrhythmia", arrhythmia, 360)


def inside_band(kind, snr):
    """Return the percentage of clean samples inside `analyze`'s 95% interval, by population."""
    shares = {}
    for title, clean, fs in populations():
        result = ecgjax.analyze(with_noise(clean, kind, snr, fs), fs)
        shares[title] = 100 * np.mean(
            np.abs(centred(result.signal - clean)) < 1.96 * np.asarray(result.std)
        )
    return shares


def coverage():
    cases = {f"{k} {snr}": inside_band(k, snr) for k in ("white", "ma", "em") for snr in (0, 15)}
    show("Clean samples inside the 95% band (%)", pd.DataFrame(cases))


def leads():
    """Print the SNR improvement with the leads denoised separately, and with `lead_axis`."""
    clean = without_wander(np.array([record.leads for record in recordings.records("ludb")]), 500)
    noisy = with_noise(clean, "ma", 0, 500)
    for title, options in (("apart", {}), ("together", {"lead_axis": 1})):
        gain = decibels(noisy - clean, centred(ecgjax.denoise(noisy, 500, **options) - clean))
        print(f"LUDB, independent muscle noise at 0 dB, leads {title}: {gain.mean():.2f} dB")


def morphology():
    """Print how much denoising a clean signal changes its R amplitudes and ST levels."""
    clips = common.arrhythmia_clips()
    result = jax.device_get(ecgjax.analyze(np.array([clip.leads[0] for clip in clips]), 360))
    heights, levels = [], []
    for clip, output, baseline in zip(clips, result.signal, result.baseline, strict=True):
        beats = clip.beats[(clip.beats > 50) & (clip.beats < output.size - 50), None]
        before, after = (
            x - x[beats - np.arange(25, 32)].mean(-1, keepdims=True)
            for x in (clip.leads[0] - baseline, output)
        )
        row = np.arange(len(beats))[:, None]
        heights += [np.abs(after[row, beats] / before[row, beats] - 1)]
        levels += [np.abs((after - before)[row, beats + np.arange(36, 43)].mean(-1))]
    print(f"Clean input: R changes by {100 * np.median(np.concatenate(heights)):.2f}%,", end=" ")
    print(f"ST by {1000 * np.median(np.concatenate(levels)):.1f} µV, in the median")


def detection():
    """Print each beat detector's F1 score on clean and noisy MIT-BIH records."""
    detectors = {
        "learned": ecgjax.detect_peaks,
        "length-transform": lambda x, fs: ecgjax.detect_peaks(x, fs, detector="length-transform"),
        "NeuroKit2": lambda x, fs: peers.neurokit_with_peaks([x], fs)[0]["ECG_R_Peaks"],
        "SleepECG": peers.sleepecg_peaks,
    }
    clips = [record.part(720, 840) for record in recordings.records("mitdb")]
    clean = without_wander(np.array([clip.leads[0] for clip in clips]), 360)
    cases = {
        f"{k} {snr}": with_noise(clean, k, snr, 360)
        for k in ("white", "ma", "em")
        for snr in (-5, 0)
    }

    def f1(detect, signals):
        found = [np.asarray(detect(x.astype(float), 360)) for x in signals]
        pairs = list(zip((clip.beats for clip in clips), found, strict=True))
        hits = sum(compare_annotations(a, b, 54).tp for a, b in pairs if b.size)
        return 200 * hits / sum(a.size + b.size for a, b in pairs)

    table = {
        case: {n: f1(d, x) for n, d in detectors.items()}
        for case, x in ({"clean": clean} | cases).items()
    }
    show("Beat F1 (%) within 150 ms", pd.DataFrame(table))


def gradient():
    """Print the error of each method's derivative in its input, against a central difference."""
    leads = np.float32(signal.resample_poly(common.twelve_leads()[:24, 1], 128, 500, axis=-1))
    noisy, size = np.float32(with_noise(leads, "ma", 10, 128)), leads.std(-1, keepdims=True)
    times = [
        (np.arange(leads.shape[1]) - ecgjax.detect_peaks(x, 128)[:, None]) / 128 for x in noisy
    ]
    # Each Gaussian bump's delay from the R peak and its width, in seconds. Its height is a fifth of
    # the signal's standard deviation.
    waves = {"P": (-0.17, 0.025), "R": (0, 0.012), "ST": (0.1, 0.03), "T": (0.27, 0.05)}
    changes = {
        name: 0.2 * size * [np.exp(-(((t - at) / width) ** 2) / 2).sum(0) for t in times]
        for name, (at, width) in waves.items()
    } | {"the whole signal": 0.2 * noisy}
    rows = {}
    for name in ("auto", *(name for name in METHODS if name != "bank")):
        denoise = partial(ecgjax.denoise, fs=128, method=name)
        both = jax.jit(partial(jax.jvp, denoise), compiler_options=hints.compiler_options())

        def error(change, both=both):
            (low, _), (_, slope), (high, _) = (
                both((noisy + k * change,), (change,)) for k in (-1, 0, 1)
            )
            ratio = 2 * (slope * change).sum(-1) / ((high - low) * change).sum(-1)
            return "{:.1f} ({:.0f})".format(*np.percentile(100 * np.abs(ratio - 1), [50, 90]))

        rows[f"`{name}`"] = {wave: error(np.float32(x)) for wave, x in changes.items()}
    title = "The derivative's error in per cent: the median (and the 90th percentile)"
    common.show(title, pd.DataFrame.from_dict(rows, "index"))


if __name__ == "__main__":
    for part in (gains, harm, cut_short, coverage, leads, morphology, detection, gradient):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
