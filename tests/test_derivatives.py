"""The derivative of `denoise` in the signal against differences, in each device's form."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecgjax
from ecgjax.execution import platforms
from ecgjax.methods import METHODS
from tests import signals
from tests.once import jit
from tests.signals import FS
from tests.test_own_methods import LEAKY

pytestmark = pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning")
# A finite difference includes the jumps of the fit, so a reliable median needs many rows.
TIMES, COUNT = signals.beat_times(10), 16
CLEAN = signals.drawn(TIMES, seconds=10)
HUM = 0.1 * np.sin(2 * np.pi * 50.2 * np.arange(CLEAN.size) / FS)
HAS_HUM = np.resize([0, 0, 1, 1], (COUNT, 1))
NOISY = np.float32(signals.with_noise(np.stack([CLEAN] * COUNT), 12) + HAS_HUM * HUM)


def awkward():
    """Flat, missing, padded with NaN and with zeros, beatless, and nothing but a step."""
    rows = np.tile(NOISY[0], (6, 1))
    rows[0], rows[1], rows[2, 700:], rows[3, 700:] = 1, np.nan, np.nan, 0
    rows[4], rows[5] = np.random.default_rng(0).standard_normal(CLEAN.size), np.arange(1280) > 600
    return rows


def changes():
    """A taller P, R or T wave in every beat, and more of the same noise."""
    waves = [(0.04, *signals.WAVES[at][1:]) for at in (0, 2, 4)]
    taller = [np.tile(signals.drawn(TIMES, seconds=10, waves=[x]), (COUNT, 1)) for x in waves]
    return np.float32([*taller, 0.3 * (NOISY - CLEAN)])


@pytest.mark.slow(but=["eks-cpu"])
@pytest.mark.parametrize("form", ["cpu", "gpu"])
@pytest.mark.parametrize("name", [*METHODS, "own", "PQRST"])
def test_the_gradient_predicts_what_a_change_does(name, form, monkeypatch):
    method = {"own": LEAKY, "PQRST": "diff-eks"}.get(name, name)
    options = {"kernels": name} if name == "PQRST" else {}

    def readout(rows, weights):
        output = ecgjax.denoise(rows, FS, method, **options)
        return jnp.sum(weights * jnp.nan_to_num(output)), output

    rows, both = np.vstack([NOISY, awkward()]), jit(jax.grad(readout, has_aux=True))
    if form == "gpu":
        monkeypatch.setenv("ECGJAX_SCAN", "kernel")
    with platforms.tracing_for("gpu") if form == "gpu" else nullcontext():
        ratios = []
        for change in np.pad(changes(), ((0, 0), (0, len(rows) - COUNT), (0, 0))):
            high, low = (both(rows + sign * change, change)[1] for sign in (1, -1))
            predicted, found = (
                (x * change)[:COUNT].sum(-1) for x in (both(rows, change)[0], high - low)
            )
            ratios.append(np.median(2 * predicted / found))  # a fit may jump in any one row
        output = np.nan_to_num(both(rows, rows)[1])
        gradient = both(rows, output + (output == 0))[0]
    np.testing.assert_allclose(ratios[:3], 1, atol=0.1)
    assert ratios[3] == pytest.approx(1, abs=0.3)
    assert np.isfinite(gradient).all() and not gradient[np.isnan(rows)].any()
    # Scaling the signal scales the output.
    along = np.sum(gradient * rows, -1)[:COUNT] / np.sum(output**2, -1)[:COUNT]
    np.testing.assert_allclose(along, 1, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "beat-kf"])
def test_the_gain_of_one_lead_among_derived_ones(method):
    """III is found to be a sum of I and II at any gain, so its output grows as it does."""
    first, second, *chest = np.float32(NOISY[:4] + np.c_[[0, 1, -1, 2]] * np.roll(CLEAN, 3))
    leads = np.stack([first, second, second - first, *chest, 0 * first])

    def gained(gains):
        return ecgjax.denoise(gains[:, None] * leads, FS, method, lead_axis=0)

    output, backward = jit(lambda gains: jax.vjp(gained, gains))(np.ones(6, np.float32))
    removed = np.where(np.c_[np.arange(6) == 2], leads - output, 0)
    (gradient,) = jit(lambda backward: backward(removed))(backward)
    expected = np.where(np.arange(6) == 2, np.sum(removed * output), 0)
    np.testing.assert_allclose(gradient, expected, atol=0.03 * np.sum(removed**2))
