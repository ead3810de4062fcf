"""Compare tuning by gradient with a grid search and the defaults: python -m benchmarks.tuning"""

import itertools
import time
import warnings

import jax
import numpy as np

import ecgjax
from benchmarks import common
from ecgjax import evaluation
from training import defaults

FS = 128


def gain(model, clean, noisy, params):
    error = np.asarray(ecgjax.apply(model, noisy, params)) - clean
    return np.mean(10 * np.log10(np.var(noisy - clean, -1) / np.var(error, -1)))


def pink(clean, seed):
    added = evaluation.noise(jax.random.key(seed), "pink", clean.shape, FS)
    return np.asarray(evaluation.mix(clean, added, -5))


def main():
    print(common.hardware())
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    clean = defaults.clips((FS, 30, 128), ("pink",))[0]
    noisy, shipped = pink(clean, 0), ecgjax.default_params("diff-eks")
    few, few_noisy = clean[:64], noisy[:64]
    model = ecgjax.fit(few_noisy, FS, "diff-eks")
    poor, lambdas = shipped.replace(lambda_qrs=0.1, lambda_pt=0.1), ["lambda_qrs", "lambda_pt"]
    print(f"poor start: {gain(model, few, few_noisy, poor):.3f} dB")

    start = time.perf_counter()
    best = max(
        (gain(model, few, few_noisy, shipped.replace(lambda_qrs=a, lambda_pt=b)), a, b)
        for a, b in itertools.product(np.linspace(0.1, 0.9, 17), repeat=2)
    )
    print(
        "grid: {:.3f} dB at λ = {:.2f}, {:.2f}".format(*best),
        f"in {time.perf_counter() - start:.1f} s",
    )
    for run in ("with compiling", "compiled"):
        start = time.perf_counter()
        p = ecgjax.tune(few_noisy, FS, clean=few, params=poor, only=lambdas, steps=50).params
        spent = time.perf_counter() - start
        found = gain(model, few, few_noisy, p)
        at = f"{p.lambda_qrs:.2f}, {p.lambda_pt:.2f}"
        print(f"gradient, {run}: {found:.3f} dB at λ = {at} in {spent:.1f} s")

    tuned = ecgjax.tune(noisy, FS, "diff-eks", clean=clean).params
    others = common.normal_clips(6)
    others_noisy = pink(others, 1)
    model = ecgjax.fit(others_noisy, FS, "diff-eks")
    before, after = (gain(model, others, others_noisy, p) for p in (shipped, tuned))
    print(f"pink at -5 dB, other subjects: defaults {before:.2f} dB, tuned {after:.2f} dB")


if __name__ == "__main__":
    main()
