"""Tune every method's shipped defaults: python -m training.defaults [METHOD...]"""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np

import ecgjax
from ecgjax import methods
from ecgjax.api import arguments, jobs
from ecgjax.api.tuning.hyperparameters import Optimisation, tune_rows
from ecgjax.filters.params import Params, ranges
from training import clean_clips, noises
from training.sources import sources
from training.waves import unit

SHAPES = ((128, 30, 256), (500, 10, 256))  # Hz, seconds and clips: Holter and resting ECGs
STEPS, BATCH, SNRS = 120, 32, (-3, 17)
NOISES = ("white", "pink", "ma", "em", "bw", "shaped")
COLOURED = ("pink", "ma", "em")  # the noises that the differencing filters are meant for
KALMAN = {"q_shape": 1.0, "q_signal": 1e-4, "q_noise": 1e-4}
LAMBDAS = {"lambda_qrs": 0.9, "lambda_pt": 0.9}
# The differencing smoother starts here, since from `KALMAN` it reaches a poorer local minimum.
STIFF = {"q_shape": 0.003, "q_noise": 3e-3, "lambda_qrs": 0.97, "lambda_pt": 0.97}
# q_omega stays 1, the observed spread. With much more, the phase's linearisation fails.
# Only ratios of Q to R matter to the estimate, so r_scale stays 1, where R is as measured.
START = {
    "ekf": KALMAN,
    "eks": KALMAN,
    "diff-ekf": KALMAN | LAMBDAS,
    "diff-eks": KALMAN | STIFF,
    "beat-kf": {"r_scale": 1.0, "memory": 0.5},
    "lms": {"mu": 0.1},
    "mvss-lms": {"mu_min": 0.03, "mu_max": 0.1, "alpha": 0.998, "beta": 1e-5},
}


@cache
def clips(shape: tuple[int, int, int], kinds: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return clean and noisy clips. Without their ectopic beats, a rigid template would win."""
    (fs, seconds, count), rng = shape, np.random.default_rng(0)
    clean = [
        clean_clips.any_ecg(rng, sources(False), seconds, fs, -15, True).clean for _ in range(count)
    ]
    added = [
        unit(noises.FITTED[rng.choice(kinds)](rng, seconds * fs, fs)) / 10 ** (snr / 20)
        for snr in rng.uniform(*SNRS, count)
    ]
    return np.float32(clean), np.float32(clean) + np.float32(added)


def save(params: Params) -> None:
    path = Path(methods.__file__).with_name("defaults.json")
    numbers = {name: float(f"{getattr(params, name):.4g}") for name in ranges(params)}
    path.write_text(
        json.dumps(json.loads(path.read_text()) | {params.method: numbers}, indent=2) + "\n"
    )
    print(params.method, numbers, flush=True)


def main() -> None:
    for method in sys.argv[1:] or START:
        kinds = COLOURED if method.startswith("diff") else NOISES
        examples = []
        for shape in SHAPES:
            clean, noisy = clips(shape, kinds)
            job = jobs.prepare(noisy, shape[0], method, {})
            examples.append((job, job.layout.to_rows(clean)))
        start = arguments.resolve(method, ecgjax.default_params(method).replace(**START[method]))
        tuned = tune_rows(
            examples, start, Optimisation([*START[method]], steps=STEPS, batch_size=BATCH)
        )
        print(f"loss {tuned.losses[:8].mean():.2f} -> {tuned.losses[-8:].mean():.2f} dB")
        save(tuned.params)


if __name__ == "__main__":
    main()
