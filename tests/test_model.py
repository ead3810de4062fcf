"""What the fitted model shows of itself."""

import numpy as np
import pytest

import ecgjax
from ecgjax import evaluation
from tests import signals
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("eks")
HEIGHTS, CENTRES, WIDTHS = np.array(signals.WAVES).T
PACE = 2 * np.pi / 0.82  # radians a second


def rebuilt(kernels, phase):
    apart = np.angle(np.exp(1j * (phase[:, None] - kernels.centre)))
    return kernels.offset + np.exp(-((apart / kernels.width) ** 2) / 2) @ kernels.amplitude


def test_pqrst_finds_the_five_waves_that_were_drawn_and_draws_them_again():
    microvolts = 1000 * np.stack([signals.drawn()] * 3) * np.c_[[1, -1, 2]]
    model = ecgjax.fit(signals.with_noise(microvolts, 25), FS, "eks", kernels="PQRST")
    kernels = model.kernels[:, 0]
    np.testing.assert_allclose(
        kernels.amplitude / np.c_[[1000, -1000, 2000]], [HEIGHTS] * 3, 0.1, 0.03
    )
    np.testing.assert_allclose(kernels.centre / PACE, [CENTRES] * 3, atol=0.007)
    np.testing.assert_allclose(kernels.width / PACE, [WIDTHS] * 3, 0.15, 0.003)
    np.testing.assert_allclose(rebuilt(kernels[0], model.phase[0]), model.template[0], atol=5)

    twin = evaluation.synthetic_ecg(0, FS, count=3, heart_rate=73, kernels=model.kernels).signal
    again = ecgjax.fit(twin, FS, "eks", kernels="PQRST").kernels
    np.testing.assert_allclose(again.amplitude, model.kernels.amplitude, 0.1, 50)
    with pytest.raises(ValueError, match="holds 3 sets, and count is 1"):
        evaluation.synthetic_ecg(0, FS, kernels=model.kernels)


def test_phase_runs_on_through_the_joints_of_a_long_signal():
    long = np.stack([signals.drawn(seconds=100)] * 2, 1)
    model = ecgjax.fit(long, FS, "eks", axis=0)
    assert model.kernels.centre.shape == (2, 4, 12) and np.all(np.diff(model.kernels.centre) >= 0)
    steps = np.angle(np.exp(1j * np.diff(model.phase, axis=0)))
    np.testing.assert_allclose(steps, PACE / FS, rtol=0.35)
    assert np.abs(model.phase[np.round(FS * signals.beat_times(100)).astype(int)]).max() < 0.05
    assert np.var(model.template + model.baseline - long) < 0.02 * long.var()


def test_a_method_without_a_mean_beat_says_so(noisy):
    with pytest.raises(AttributeError, match="lms fits no kernels"):
        ecgjax.fit(noisy[:3], FS, "lms").kernels  # noqa: B018
    with pytest.raises(ValueError, match="PQRST"):
        ecgjax.fit(noisy, FS, "gaussians", kernels="PQRST")
