"""`cardiac_phase`, `Kernels`, `fit_kernels` and `posterior`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import ecgjax
from ecgjax import Kernels
from ecgjax.execution.gpu import kernel
from tests import signals
from tests.reference import kalman as reference
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("own model")
PEAKS, LENGTH = np.array([30, 128, 240, 331, 445, 550]), 600
TRUE = Kernels(
    np.array([0.2, -0.15, 1.2, -0.3, 0.35]),
    np.array([0.18, 0.06, 0.07, 0.08, 0.3]),
    np.array([-1.25, -0.22, 0.0, 0.24, 1.9]),
    -0.05,
)
TURNS = np.interp(np.arange(LENGTH), [-68, *PEAKS, 655], np.arange(-1, 7))
PHASE = reference.wrap(2 * np.pi * TURNS)
DISTANCES = reference.wrap(PHASE[:, None] - TRUE.centre) / TRUE.width
CLEAN = TRUE.offset + np.exp(-(DISTANCES**2) / 2) @ TRUE.amplitude
NOISY = CLEAN + 0.05 * np.random.default_rng(0).standard_normal((2, LENGTH))
MODEL = {"phase": PHASE, "kernels": TRUE, "noise_variance": 0.05**2}


def test_the_phase_is_linear_between_peaks_and_runs_on():
    padded = np.array([[*PEAKS, -1], [10.5, 20.5, *[np.nan] * 5], [7, *[-1] * 6]])
    phase = jax.jit(ecgjax.cardiac_phase, static_argnums=1)(padded, LENGTH)
    assert_allclose(np.exp(1j * phase[0]), np.exp(1j * PHASE), atol=1e-5)
    assert_allclose(
        np.exp(1j * phase[1]), np.exp(0.2j * np.pi * (np.arange(600) - 10.5)), atol=1e-4
    )
    assert np.isnan(phase[2]).all() and np.abs(phase[:2]).max() <= np.float32(np.pi)


def test_kernels_broadcast_and_are_indexed_by_their_batch():
    batch = TRUE.replace(amplitude=np.outer([1, 2, 3], TRUE.amplitude), offset=0)
    assert_allclose(batch(PHASE), np.outer([1, 2, 3], CLEAN - TRUE.offset), atol=1e-4)
    assert_allclose(batch[1](np.stack([PHASE] * 4)), [batch(PHASE)[1]] * 4, atol=1e-6)
    assert TRUE(0.0).shape == () and np.isnan(TRUE([np.nan, 0])).tolist() == [True, False]
    assert isinstance(ecgjax.fit(signals.drawn(), FS, "eks").kernels, Kernels)


@pytest.mark.parametrize("method", ["ekf", "eks", "diff-ekf", "diff-eks"])
def test_the_posterior_is_the_textbooks(x64, method):
    params, samples = ecgjax.default_params(method), NOISY.copy()
    if not method.startswith("diff"):  # that reference has no gaps
        samples[0, 200:260] = np.nan
    steps = reference.wrap(np.diff(PHASE))
    pace, both = np.full(2, steps.mean()), np.ones(2)
    spread = np.abs(steps / steps.mean() - 1).mean()
    lambdas = getattr(params, "lambda_qrs", 0), getattr(params, "lambda_pt", 0)
    problem = reference.Problem(
        np.stack(np.broadcast_arrays(PHASE, samples), -1),
        *(np.stack([x, x]) for x in (*TRUE.rows, TRUE.offset)),
        pace=pace,
        q_omega=params.q_omega * (pace * (spread + 0.01)) ** 2,
        q_eta=both * (params.q_signal * CLEAN.var() + params.q_noise * 0.05**2),
        q_shape=params.q_shape,
        r_phase=pace**2 / 12,
        r_noise=both * params.r_scale * 0.05**2,
        p_start=both * 0.05**2,
        correlation=np.outer(both, np.where(np.abs(PHASE) < np.pi / 6, *lambdas)),
        relinearise=False,
    )
    passes = (reference.diff_ekf if method.startswith("diff") else reference.ekf)(problem)
    mean, covariance = reference.moments(passes, smooth=method.endswith("eks"))
    found = ecgjax.posterior(samples, FS, method, **MODEL)
    # The filter gives a missing sample 10⁹ times the noise's variance, and the textbook infinity.
    assert_allclose(found.mean, mean[..., 1], atol=1e-7)
    assert_allclose(found.covariance, covariance, rtol=1e-5, atol=1e-9)
    assert_allclose(found.variance, covariance[..., 1, 1], rtol=1e-5)
    assert_allclose(found.log_likelihood, reference.log_likelihood(passes), rtol=1e-8)


def likelihood(kernels, variance, samples, phase):
    given = {"phase": phase, "kernels": kernels, "noise_variance": variance}
    return ecgjax.posterior(samples, FS, "diff-eks", **given).log_likelihood.sum()


def test_the_likelihoods_gradient_is_that_of_differences(x64):
    at = TRUE.replace(amplitude=0.8 * TRUE.amplitude), 0.004, NOISY, PHASE
    gradients = jax.tree.leaves(jax.jit(jax.grad(likelihood, (0, 1, 2)))(*at))
    (leaves, tree), rng = jax.tree.flatten(at), np.random.default_rng(0)
    for index, gradient in enumerate(gradients):
        step = 1e-7 * rng.standard_normal(gradient.shape)
        high, low = (
            likelihood(
                *tree.unflatten(x + sign * step if k == index else x for k, x in enumerate(leaves))
            )
            for sign in (1, -1)
        )
        assert np.sum(gradient * step) == pytest.approx(float(high - low) / 2, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_units_and_padding_change_nothing(unit):
    both = jax.jit(jax.value_and_grad(likelihood))
    value, gradient = both(TRUE, 0.004, NOISY, PHASE)
    samples, phase = (np.pad(x, (0, 50), constant_values=np.nan)[..., :650] for x in (NOISY, PHASE))
    scaled = both(TRUE.scaled(np.float32(unit)), 0.004 * unit**2, unit * samples[:2], phase)
    assert scaled[0] + NOISY.size * np.log(unit) == pytest.approx(float(value), abs=0.1)
    assert_allclose(unit * scaled[1].amplitude, gradient.amplitude, rtol=0.01, atol=0.05)


def test_the_posterior_takes_the_gpus_kernel(monkeypatch):
    expected, lowered, run = ecgjax.posterior(NOISY, FS, **MODEL), [], kernel.run
    monkeypatch.setenv("ECGJAX_SCAN", "kernel")
    monkeypatch.setattr(kernel, "run", lambda *x: lowered.append(1) or run(*x))
    found = jax.vmap(partial(ecgjax.posterior, fs=FS, **MODEL))(NOISY)
    assert len(lowered) == 2
    jax.tree.map(partial(assert_allclose, rtol=1e-3, atol=1e-5), found, expected)


ROUGH = Kernels(0.6 * TRUE.amplitude, 1.25 * TRUE.width, TRUE.centre - 0.02)


@pytest.mark.slow(but=["7-None"])
@pytest.mark.parametrize(
    ("start", "optimizer"), [(ROUGH, None), (ROUGH, optax.adam(0.03)), ("PQRST", None), (7, None)]
)
def test_a_fit_finds_the_waves_of_each_signal(start, optimizer):
    units = np.c_[[1e-3, 500, 0, np.nan]]
    samples = units * np.where(np.arange(LENGTH) // 40 == 3, np.nan, CLEAN)
    given = start.scaled(np.array([1e-3, 500, 1, 1])) if start is ROUGH else start
    found = ecgjax.fit_kernels(samples, PHASE, given, optimizer, steps=250)
    assert np.abs(found(PHASE)[:2] / units[:2] - CLEAN).max() < 0.02
    assert np.abs(found(PHASE)[2]).max() < 0.01 and np.isfinite(found(PHASE)).all()
    if start != 7:
        assert_allclose(found.centre[:2], [TRUE.centre] * 2, atol=0.01)


def test_a_fits_derivative_is_that_of_its_minimum():
    def waves(samples, phase):
        found = ecgjax.fit_kernels(samples, phase, ROUGH)
        return jnp.stack([found.amplitude[4], found.width[4], found.centre[4]])

    taller, later = np.exp(-(DISTANCES[:, 4] ** 2) / 2), np.ones(LENGTH)
    by_samples, by_phase = jax.jit(jax.jacrev(waves, (0, 1)))(NOISY[0], PHASE)
    assert_allclose(by_samples @ taller, [1, 0, 0], atol=0.1)
    assert_allclose(by_phase @ later, [0, 0, 1], atol=0.02)


@pytest.mark.parametrize(
    ("changed", "says"),
    [
        ({"phase": PHASE[1:]}, "phase has shape"),
        ({"phase": np.stack([PHASE] * 3)}, "phase is for a batch"),
        ({"noise_variance": np.ones(5)}, "noise_variance is for a batch"),
        ({"noise_variance": 0}, "noise_variance must be"),
        ({"kernels": TRUE.rows}, "kernels must be ecgjax.Kernels"),
        ({"kernels": TRUE.replace(width=[1, 2])}, r"kernels do not match.*width \(2,\)"),
        ({"kernels": TRUE.replace(width=0 * TRUE.width)}, "kernels.width"),
        ({"kernels": TRUE.replace(offset=np.zeros(3))}, "kernels is for a batch"),
        ({"method": "lms"}, "method must be one of ekf, eks, diff-ekf, diff-eks"),
        ({"samples": "text"}, "samples must be"),
    ],
)
def test_a_mistake_names_its_argument(changed, says):
    with pytest.raises((TypeError, ValueError), match=says):
        ecgjax.posterior(**{"samples": NOISY, "fs": FS} | MODEL | changed)


def test_mistakes_of_the_phase_and_the_fit_are_named():
    for call, says in (
        (lambda: ecgjax.cardiac_phase([5], 10), "peaks must hold two"),
        (lambda: ecgjax.cardiac_phase([5, 3], 10), "peaks must be ascending"),
        (lambda: ecgjax.cardiac_phase(PEAKS, 2.5), "length must be"),
        (lambda: ecgjax.fit_kernels(NOISY, PHASE, "QRS"), "start must be"),
        (lambda: ecgjax.fit_kernels(NOISY, PHASE, 5, optax.adam), "optimizer must be"),
    ):
        with pytest.raises((TypeError, ValueError), match=says):
            call()
