"""Tune every method's shipped defaults: python -m benchmarks.training.defaults [METHOD...]

The four extended Kalman filters and the three beat averagers are models of a steady rhythm, so
they are tuned on clips without ectopic beats, where an average is not simply wrong.
"""

import json
import sys
from pathlib import Path

import numpy as np

import ecgjax
from benchmarks.training import corpus
from ecgjax import methods
from ecgjax.params import ranges

FS, SECONDS, CLIPS, STEPS = 128, 30, 384, 80
NOISES = ("white", "pink", "ma", "em", "bw")
KALMAN = {"q_omega": 1.0, "q_shape": 1.0, "q_signal": 1e-4, "q_noise": 1e-4}
PAPER_LAMBDAS = {"lambda_qrs": 0.2, "lambda_pt": 0.8}
# Only ratios of Q to R matter to the estimate, so r_scale stays 1 and the deviations keep a meaning.
START = {
    "ekf": KALMAN,
    "eks": KALMAN,
    "diff-ekf": KALMAN | PAPER_LAMBDAS,
    "diff-eks": KALMAN | PAPER_LAMBDAS,
    "beat-kf": {"r_scale": 1.0, "memory": 0.5},
    "lms": {"mu": 0.1},
    "mvss-lms": {"mu_min": 0.05, "mu_max": 0.25, "alpha": 0.92, "beta": 0.003},
}


def steady_clips(rng, count, noises=NOISES, snrs=(-5, 10), held_out=False):
    pool, clean = corpus.sources(held_out, labelled=True), []
    while len(clean) < count:
        clip = corpus.clean_clip(rng, pool, SECONDS, FS)
        intervals = np.diff(clip.beats)
        if intervals.size > 15 and not clip.abnormal.any() and np.ptp(intervals) < 0.4 * FS:
            clean.append(clip.clean)
    added = [
        corpus.unit_noise(rng, rng.choice(noises), SECONDS * FS, FS)
        * 10 ** (-rng.uniform(*snrs) / 20)
        for _ in clean
    ]
    return np.array(clean), np.array(clean) + added


def save(params):
    path = Path(methods.__file__).with_name("defaults.json")
    numbers = {name: float(f"{getattr(params, name):.4g}") for name in ranges(params)}
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {params.method: numbers}, indent=2) + "\n"
    )
    print(params.method, numbers, flush=True)


def main():
    clean, noisy = steady_clips(np.random.default_rng(0), CLIPS)
    for method in sys.argv[1:] or START:
        start = ecgjax.default_params(method).replace(**START[method])
        tuned = ecgjax.tune(
            noisy, FS, clean=clean, params=start, only=[*START[method]], steps=STEPS
        )
        print(f"loss {tuned.losses[:8].mean():.2f} -> {tuned.losses[-8:].mean():.2f} dB")
        save(tuned.params)


if __name__ == "__main__":
    main()
