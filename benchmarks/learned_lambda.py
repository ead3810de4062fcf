"""The manual's own filter against `diff-eks`: python -m benchmarks.learned_lambda [PART...]"""

import re
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import ecgjax
from benchmarks import common, gpu, launches
from ecgjax import evaluation
from ecgjax.filters import diff_ekf, smoother

FS, STEPS = 128, 200


def of_the_manual():
    names = {}
    page = (common.DOCS / "own-methods.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    return names["mine"]


def constant(params, lead):
    """`diff-eks` as a user would write it."""
    params = params.per_sample(lead.fs)
    start = diff_ekf.init(params, lead.levels)
    last, outputs = jax.lax.scan(partial(diff_ekf.step, params), start, lead.inputs)
    back, start = partial(smoother.step, params), smoother.init(params, last.estimate)
    smoothed = jax.lax.scan(back, start, outputs.backward, reverse=True)[1]
    return lead.template + smoothed.mean.amplitude


def gain():
    """Tuned on five subjects and the first half of the noise, and scored on the others."""
    fitted, scored = np.split(np.float32(common.normal_clips(16)), 2)
    early, late = np.array_split(common.recorded_noise(FS)["ma"], 2, -1)
    snrs = np.linspace(-5, 10, len(fitted))
    noisy = evaluation.mix(fitted, evaluation.excerpts(0, early, fitted.shape), snrs)
    tune = partial(ecgjax.tune, noisy, FS, clean=fitted, steps=STEPS, batch_size=32)
    constants, mine = tune("diff-eks").params, of_the_manual()
    learned = tune(mine, params=mine.params | {"kalman": constants}).params
    methods = {"`diff-eks`": "diff-eks", "tuned": constants, "learned λ": mine.with_params(learned)}
    cases = {"noises": ["ma"], "snrs": [-5, 0, 5, 10], "recorded": {"ma": late}}
    subjects = np.arange(len(scored)) // 16
    table = evaluation.sweep(1, scored, FS, methods=methods, **cases)
    table["record"] = subjects[table["record"]]
    gains = table.groupby("method", sort=False).snr_improvement.mean().rename("gain in dB")
    common.show("In muscle noise", gains.to_frame().join(evaluation.compare(table, "tuned")), 3)


def contenders():
    own = ecgjax.Method("constant", constant, ecgjax.default_params("diff-eks"))
    return {"`diff-eks`": "diff-eks", "constant λ": own, "learned λ": of_the_manual()}


def speed():
    signals = np.resize(np.float32(common.normal_clips(16)), (256, 30 * FS))
    runners = {name: partial(ecgjax.denoise, signals, FS, x) for name, x in contenders().items()}
    times = common.race(runners, 15)
    common.show(
        "256 signals of 30 s", pd.DataFrame({"time over `diff-eks`": times / times.iloc[0]}), 2
    )


def h100():
    if missing := launches.what_is_missing():
        return print(f"\nThe GPU's counts were left out: this {missing}")
    denoise = partial(ecgjax.denoise, fs=gpu.FS, lead_axis=1)
    rows = {
        name: gpu.compiled(partial(denoise, method=method), 512, launches.h100())[1]
        for name, method in contenders().items()
    }
    common.show("For an H100: the compiler's counts", pd.DataFrame.from_dict(rows, "index"))


if __name__ == "__main__":
    print(common.hardware())
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    for part in (gain, speed, h100):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
