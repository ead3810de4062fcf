"""Compare the filter of docs/own-methods.md, which learns λ, with `diff-eks`.

python -m benchmarks.learned_lambda [PART...]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import ecgjax
from benchmarks import common, manual
from ecgjax import evaluation

FS, STEPS = 128, 200


def gain():
    """Tune on five subjects and half of the noise, and score on the other subjects and noise."""
    fitted, scored = np.split(np.float32(common.normal_clips(16)), 2)
    early, late = np.array_split(common.recorded_noise(FS)["ma"], 2, -1)
    snrs = np.linspace(-5, 10, len(fitted))
    noisy = evaluation.mix(fitted, evaluation.excerpts(0, early, fitted.shape), snrs)
    tune = partial(ecgjax.tune, noisy, FS, clean=fitted, steps=STEPS, batch_size=32)
    constants, mine = tune("diff-eks").params, manual.own_method()
    learned = tune(mine, params=mine.params | {"kalman": constants}).params
    methods = {"`diff-eks`": "diff-eks", "tuned": constants, "learned λ": mine.with_params(learned)}
    cases = {"noises": ["ma"], "snrs": [-5, 0, 5, 10], "recorded": {"ma": late}}
    subjects = np.arange(len(scored)) // 16
    table = evaluation.sweep(1, scored, FS, methods=methods, **cases)
    table["record"] = subjects[table["record"]]
    gains = table.groupby("method", sort=False).snr_improvement.mean().rename("gain in dB")
    common.show("In muscle noise", gains.to_frame().join(evaluation.compare(table, "tuned")), 3)


def compared_methods():
    return {
        "`diff-eks`": "diff-eks",
        "constant λ": manual.own_smoother(),
        "learned λ": manual.own_method(),
    }


def speed():
    signals = np.resize(np.float32(common.normal_clips(16)), (256, 30 * FS))
    methods = compared_methods()
    runners = {name: partial(ecgjax.denoise, signals, FS, x) for name, x in methods.items()}
    times = common.best_times(runners, 15)
    common.show(
        "256 signals of 30 s", pd.DataFrame({"time over `diff-eks`": times / times.iloc[0]}), 2
    )


if __name__ == "__main__":
    print(common.hardware())
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    for part in (gain, speed):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
