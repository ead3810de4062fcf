"""Tune the published methods' default parameters: python -m training.defaults [METHOD...]

The parameters are tuned by gradient on clips, which are short single-lead ECGs with added noise.
The results are written to ecgjax/methods/defaults.json.
"""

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

# The two sets of clips, which resemble Holter and resting ECGs. Each is (sampling rate in Hz,
# seconds in a clip, number of clips).
SHAPES = ((128, 30, 256), (500, 10, 256))
# The optimiser's steps, the clips in each step, and the range of the clips' SNRs in dB.
STEPS, BATCH, SNRS = 120, 32, (-3, 17)
NOISES = ("white", "pink", "ma", "em", "bw", "shaped")  # keys of `noises.FOR_TRAINING`
COLOURED = ("pink", "ma", "em")  # the noises that the differencing filters are meant for
# The initial values for tuning: the Kalman filters' process noise, and the noise's correlation
# between consecutive samples that the differencing filters assume.
KALMAN = {"q_shape": 1.0, "q_signal": 1e-4, "q_noise": 1e-4}
LAMBDAS = {"lambda_qrs": 0.9, "lambda_pt": 0.9}
# The initial values for `diff-eks`, which reaches a poorer local minimum from `KALMAN` alone.
STIFF = {"q_shape": 0.003, "q_noise": 3e-3, "lambda_qrs": 0.97, "lambda_pt": 0.97}
# For each method, the parameters that are tuned and their initial values. The Kalman filters'
# q_omega stays at 1, which gives the phase step its measured variance, since the phase's
# linearisation fails with much more. Their r_scale stays at 1, which gives the noise its measured
# variance, since only the ratio of process noise to measurement noise affects the estimate.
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
    """Return clean and noisy clips for an entry of `SHAPES`, with the noises named in `kinds`.

    The clips include ectopic beats. Without those, tuning would favour a fixed beat shape.
    """
    (fs, seconds, count), rng = shape, np.random.default_rng(0)
    clean = [
        clean_clips.any_ecg(rng, sources(False), seconds, fs, -15, True).clean for _ in range(count)
    ]
    added = [
        unit(noises.FOR_TRAINING[rng.choice(kinds)](rng, seconds * fs, fs)) / 10 ** (snr / 20)
        for snr in rng.uniform(*SNRS, count)
    ]
    return np.float32(clean), np.float32(clean) + np.float32(added)


def save(params: Params) -> None:
    """Write a method's tuned parameters to defaults.json, to four significant digits."""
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
