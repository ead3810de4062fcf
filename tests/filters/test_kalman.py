from functools import partial

import jax
import numpy as np
import pytest
from jax import lax

import ecgjax
from ecgjax.filters import diff_ekf, ekf
from tests.reference import kalman as reference
from tests.signals import FS, gain_db

METHODS = ["ekf", "eks", "diff-ekf", "diff-eks"]
pytestmark = pytest.mark.xdist_group("float64")


@pytest.fixture(scope="module")
def short(noisy):
    return noisy[:2, : 10 * FS].astype(float)


@pytest.mark.parametrize("method", METHODS)
def test_equals_the_textbook_under_one_linearisation(x64, short, method):
    result = ecgjax.analyze(short, FS, method)
    model, params = ecgjax.fit(short, FS, method), ecgjax.default_params(method)
    signal, std = reference.denoise(model, short, params, relinearise=False)
    np.testing.assert_allclose(result.signal, signal, atol=1e-8)
    np.testing.assert_allclose(result.std, std, rtol=1e-6)


def test_a_missing_sample_is_a_skipped_update(x64, short):
    gappy = short.copy()
    gappy[:, 300:340] = gappy[:, 500] = np.nan
    model, params = ecgjax.fit(gappy, FS, "eks"), ecgjax.default_params("eks")
    expected = reference.denoise(model, gappy, params, relinearise=False)[0]
    np.testing.assert_allclose(ecgjax.apply(model, gappy), expected + 0 * gappy, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_float32_and_the_fixed_linearisation_cost_little(clean, noisy, method):
    model, params = ecgjax.fit(noisy, FS, method), ecgjax.default_params(method)
    textbook = reference.denoise(model, noisy, params, relinearise=True)[0]
    ours = ecgjax.apply(model, noisy)
    modelled = slice(5 * FS, None)  # the last clip starts without beats, and so unfiltered
    textbook, ours = (
        gain_db(*(x[:, modelled] for x in (clean, noisy, y))) for y in (textbook, ours)
    )
    assert np.mean(textbook - ours) < 0.05


def test_differencing_equals_the_augmented_state_filter(x64, short):
    params = ecgjax.default_params("diff-ekf").replace(lambda_qrs=0.3, lambda_pt=0.85)
    model = ecgjax.fit(short, FS, "diff-ekf")
    scale, problem = reference.problem_of(model, short, params, relinearise=False)
    expected = scale * reference.augmented(problem)
    np.testing.assert_allclose(ecgjax.apply(model, short, params), expected, atol=1e-8)


@pytest.mark.parametrize("method", ["ekf", "eks"])
def test_differencing_at_lambda_zero_is_the_standard_filter(x64, short, method):
    standard = ecgjax.default_params(method)
    numbers = {name: value for name, value in vars(standard).items() if name != "method"}
    params = ecgjax.default_params(f"diff-{method}").replace(lambda_qrs=0, lambda_pt=0, **numbers)
    np.testing.assert_allclose(
        ecgjax.denoise(short, FS, params=params), ecgjax.denoise(short, FS, method), atol=1e-9
    )


@pytest.mark.parametrize("module", [ekf, diff_ekf])
def test_init_and_step_reach_the_steady_state_of_a_random_walk(module):
    params = ecgjax.default_params("diff-ekf").replace(r_scale=1, lambda_qrs=0, lambda_pt=0)
    params = params.replace(q_signal=0, q_noise=0)
    q, r = 0.02, 1.5
    levels = module.Levels(*map(np.float32, (1e-4, 1e-6, 1, r, q)))
    inputs = module.Input(*np.float32([np.ones(400), *np.zeros((3, 400))]))
    _, output = lax.scan(partial(module.step, params), module.init(params, levels), inputs)
    last = jax.tree.map(lambda x: x[-1], output)
    assert last.filtered.covariance.d == pytest.approx((np.sqrt(q * q + 4 * q * r) - q) / 2, 1e-4)
    assert last.filtered.mean.amplitude == pytest.approx(1, 1e-4)
    assert last.lagged.covariance.d < last.filtered.covariance.d
