"""Repeat each paper's experiment as closely as the data allow: python -m benchmarks.papers

The papers are numbered as in docs/papers.md.
"""

from functools import partial

import jax
import numpy as np
import pandas as pd

import ecgjax
from benchmarks import common, recordings
from benchmarks.common import KEY, show
from ecgjax import evaluation
from ecgjax.evaluation.sources import without_wander
from ecgjax.filters import lms, mvss_lms


def paper_1():
    snrs, cases = range(-5, 31, 5), {"noises": ["ma", "em"], "recorded": common.recorded_noise(128)}
    table = evaluation.sweep(
        KEY, common.normal_clips(3), 128, methods=["ekf", "eks"], snrs=snrs, **cases
    )
    table["output"] = table.snr + table.snr_improvement
    show("1. Output SNR (dB) by input SNR", table.pivot_table("output", ["noise", "method"], "snr"))


def paper_2():
    clips = common.normal_clips(20)
    clean = clips - ecgjax.fit(clips, 128, "eks", baseline="median").baseline
    methods = {
        name: partial(ecgjax.denoise, method=name, baseline="median")
        for name in ("ekf", "eks", "diff-ekf", "diff-eks")
    }
    snrs = [-5, -4, -3, -2, -1, 0, 1, 2, 4, 6, 8, 10]
    cases = {"noises": ["ma", "pink"], "snrs": snrs, "recorded": common.recorded_noise(128)}
    table = evaluation.sweep(KEY, clean, 128, methods=methods, **cases)
    for metric, digits in (("snr_improvement", 1), ("msewprd", 2)):
        means = table.pivot_table(metric, ["noise", "method"], "snr", sort=False)
        show(f"2. {metric} by input SNR, {len(clean)} clips", means, digits)


def paper_3():
    clean = without_wander(recordings.record("nsrdb", "16265").leads[0], 128).reshape(2, -1)
    table = evaluation.sweep(KEY, clean, 128, methods=["beat-kf"], noises=["white"], snrs=[0, 5])
    show("3. SNR improvement (dB) on 16265", table.pivot_table("snr_improvement", "method", "snr"))
    twa = recordings.record("twadb", "twa01")
    length, learned = (
        np.asarray(ecgjax.fit(twa.leads, twa.fs, "lms", lead_axis=0, detector=detector).peaks)
        for detector in ("length-transform", "learned")
    )
    length, learned = length[length >= 0], learned[learned >= 0]
    shared = (np.abs(length[:, None] - learned).min(1) < 0.05 * twa.fs).sum()
    print(f"\ntwa01: length transform {length.size} beats, learned {learned.size}, shared {shared}")


def paper_4():
    clips = common.arrhythmia_clips((660,))
    clean = np.array([clip.leads[0] for clip in clips])
    noisy = evaluation.mix(clean, evaluation.noise(KEY, "mains", clean.shape, 360), 0)
    output = np.asarray(ecgjax.denoise(noisy, 360, "gaussians"))
    scores = {
        "CC with clean": evaluation.correlation(clean, output),
        "CC with noisy": evaluation.correlation(noisy, output),
        "PRD": evaluation.prd(clean, output),
    }
    shares = []
    for clip, row in zip(clips, output, strict=True):
        where = clip.beats[(clip.symbols == "N") & (clip.beats > 100), None] + np.arange(-90, -25)
        true, found = (x[where] - x[where].mean(-1, keepdims=True) for x in (clip.leads[0], row))
        shares += [np.sum(true * found) / np.sum(true**2)] if where.size else []
    summary = {name: np.array([x.mean(), x.min(), x.max()]) for name, x in scores.items()}
    summary["share of the P wave kept"] = [np.mean(shares), min(shares), max(shares)]
    show("4. Mains at 0 dB", pd.DataFrame(summary, ["mean", "lowest", "highest"]).T, 3)


def paper_5():
    clean, peaks = (
        np.asarray(x[0]) for x in evaluation.synthetic_ecg(KEY, 128, 60, heart_rate=120)
    )
    noisy = evaluation.mix(clean, evaluation.noise(KEY, "white", clean.shape, 128), 0)
    impulses, time = np.r_[-999, peaks[peaks >= 0] - 16], np.arange(clean.size)
    inputs = lms.Input(noisy, time - impulses[np.searchsorted(impulses, time, "right") - 1])
    gains = {}
    for name, module in (("lms", lms), ("mvss-lms", mvss_lms)):
        params = ecgjax.default_params(name)
        state = module.init(params, np.zeros(128, np.float32), np.float32(clean.var()))
        output = jax.lax.scan(partial(module.step, params), state, inputs)[1]
        parts = {
            f"{a}-{b}": slice(a, b) for a, b in ((0, 500), (500, 1000), (1000, 2000), (2000, 7680))
        }
        gains[name] = {
            label: float(evaluation.snr_improvement(clean[p], noisy[p], output[p]))
            for label, p in parts.items()
        }
    show("5. SNR improvement (dB) by sample, from weights of zero", pd.DataFrame(gains).T)


if __name__ == "__main__":
    for paper in (paper_1, paper_2, paper_3, paper_4, paper_5):
        paper()
