import json

import numpy as np
import optax
import pytest

import ecgjax
from ecgjax.methods import METHODS
from tests import signals
from tests.signals import FS

CLEAN = np.stack([signals.drawn()] * 4)
LAMBDAS = ["lambda_qrs", "lambda_pt"]


@pytest.mark.xdist_group("diff-ekf")
@pytest.mark.parametrize("correlation", [0.3, 0.85])
def test_the_likelihood_recovers_the_correlation_of_the_noise(correlation):
    noisy = signals.with_noise(CLEAN, 0, correlation=correlation)
    tuned = ecgjax.tune(noisy, FS, "diff-ekf", steps=60).params
    assert tuned.lambda_pt == pytest.approx(correlation, abs=0.05)
    assert tuned.lambda_qrs == pytest.approx(correlation, abs=0.05)


def test_tuning_on_references_mends_a_poor_start_and_leaves_other_numbers():
    noisy = signals.with_noise(CLEAN, 0, correlation=0.9)
    start = ecgjax.default_params("diff-eks").replace(lambda_qrs=0.05, lambda_pt=0.05)
    tuned = ecgjax.tune(noisy, FS, clean=CLEAN, params=start, only=LAMBDAS, steps=30, batch_size=3)
    before, after = (
        signals.gain_db(CLEAN, noisy, ecgjax.denoise(noisy, FS, params=params)).mean()
        for params in (start, tuned.params)
    )
    assert after > before + 1 and tuned.losses.shape == (30,)
    assert tuned.params.q_shape == pytest.approx(start.q_shape)


@pytest.mark.xdist_group("lms")
@pytest.mark.parametrize("optimizer", [optax.sgd(1e4), optax.lbfgs()], ids=["wild", "lbfgs"])
def test_any_optimiser_stays_in_range(optimizer):
    noisy, start = signals.with_noise(CLEAN, 0), ecgjax.default_params("lms").replace(mu=0.3)
    tuned = ecgjax.tune(noisy, FS, clean=CLEAN, params=start, optimizer=optimizer, steps=3)
    assert 0.999e-3 <= tuned.params.mu < 0.2


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({"method": "lms"}, "needs clean references"),
        ({"only": ["mu"]}, "has no mu"),
        ({"clean": CLEAN[:2]}, "clean has shape"),
        ({"steps": 0}, "at least 1"),
        ({"noisy": 0 * CLEAN}, "nothing to tune on"),
    ],
)
def test_errors(arguments, says):
    with pytest.raises(ValueError, match=says):
        ecgjax.tune(**{"noisy": CLEAN, "fs": FS, "method": "eks"} | arguments)


def test_numbers_mean_the_same_at_another_rate():
    per_sample = ecgjax.default_params("diff-eks").replace(lambda_pt=0.64).per_sample(256)
    assert per_sample.lambda_pt == pytest.approx(0.8)


@pytest.mark.parametrize("method", METHODS)
def test_saved_params_come_back(tmp_path, method):
    ecgjax.save_params(ecgjax.default_params(method), tmp_path / "p.json")
    assert ecgjax.load_params(tmp_path / "p.json") == ecgjax.default_params(method)


VERSION_1 = {"format": "ecgjax-params", "version": 1, "method": "lms", "params": {"mu": 0.125}}


def test_a_file_of_version_1_opens(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(VERSION_1), "utf-8-sig")
    assert ecgjax.load_params(tmp_path / "p.json").mu == 0.125


def test_a_file_for_the_first_bank_runs(tmp_path):
    numbers = {"keep_low": 0.5, "keep_middle": 2.0, "keep_high": 0.25, "trust": 1.5}
    (tmp_path / "p.json").write_text(json.dumps(VERSION_1 | {"method": "bank", "params": numbers}))
    params, noisy = ecgjax.load_params(tmp_path / "p.json"), signals.with_noise(CLEAN, 0)
    assert {name: getattr(params, name) for name in numbers} == numbers
    assert signals.gain_db(CLEAN, noisy, ecgjax.denoise(noisy, FS, params=params)).min() > 10


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"version": 3}, "upgrade"),
        ({"version": 2}, "has .weights. if its version is 2"),
        ({"format": "other"}, "lacks"),
        ({"method": "auto"}, "among ekf"),
        ({"params": {"mu": 7}}, "must be from"),
        ({"params": {"mu": "a"}}, "one number"),
        ({"params": {"nu": 0.1}}, "has no nu"),
    ],
)
def test_a_bad_file_is_refused_by_cause(tmp_path, change, says):
    (tmp_path / "p.json").write_text(json.dumps(VERSION_1 | change))
    with pytest.raises(ValueError, match=says):
        ecgjax.load_params(tmp_path / "p.json")
