"""Tune every method's shipped defaults: python -m training.defaults [METHOD...]"""

import json
import sys
from pathlib import Path

import numpy as np

import ecgjax
from ecgjax import methods
from ecgjax.filters.params import Params, ranges
from training import hearts, noises
from training.sources import sources
from training.waves import Rng, unit

FS, SECONDS, CLIPS, STEPS = 128, 30, 384, 80
NOISES = ("white", "pink", "ma", "em", "bw")
COLOURED = ("pink", "ma", "em")  # what differencing is for
KALMAN = {"q_shape": 1.0, "q_signal": 1e-4, "q_noise": 1e-4}
LAMBDAS = {"lambda_qrs": 0.9, "lambda_pt": 0.9}
# q_omega stays 1, the observed spread: much more and the phase leaves its linearisation.
# Only ratios of Q to R matter to the estimate, so r_scale stays 1, where R is as measured.
START = {
    "ekf": KALMAN,
    "eks": KALMAN,
    "diff-ekf": KALMAN | LAMBDAS,
    "diff-eks": KALMAN | LAMBDAS,
    "beat-kf": {"r_scale": 1.0, "memory": 0.5},
    "lms": {"mu": 0.1},
    "mvss-lms": {"mu_min": 0.03, "mu_max": 0.1, "alpha": 0.998, "beta": 1e-5},
}


def clips(rng: Rng, count: int, kinds: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Clean and noisy. Ectopic beats are among them, or a rigid template would come out best."""
    clean = [hearts.heart(rng, sources(False), SECONDS, FS, -15, True).clean for _ in range(count)]
    added = [
        unit(noises.FITTED[rng.choice(kinds)](rng, SECONDS * FS, FS)) / 10 ** (snr / 20)
        for snr in rng.uniform(-5, 12, count)
    ]
    return np.array(clean), np.array(clean) + added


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
        clean, noisy = clips(np.random.default_rng(0), CLIPS, kinds)
        start = ecgjax.default_params(method).replace(**START[method])
        tuned = ecgjax.tune(
            noisy, FS, clean=clean, params=start, only=[*START[method]], steps=STEPS
        )
        print(f"loss {tuned.losses[:8].mean():.2f} -> {tuned.losses[-8:].mean():.2f} dB")
        save(tuned.params)


if __name__ == "__main__":
    main()
