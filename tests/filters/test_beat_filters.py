"""The three beat averagers, against their equations written plainly in float64."""

from functools import partial

import numpy as np
import pytest
from jax import lax

import ecgjax
from ecgjax.filters import beat_kf, lms, mvss_lms
from tests.signals import FS


def scan(module, params, state, inputs):
    return lax.scan(partial(module.step, params), state, inputs)[1]


@pytest.mark.parametrize("memory", [0, 0.6])
def test_beat_kf(x64, noisy, memory):
    signal = noisy[0].astype(float)
    beats = signal[ecgjax.detect_peaks(noisy[0], FS)[1:-1, None] + np.arange(-20, 40)]
    sigma2 = np.linspace(0.01, 0.03, len(beats))
    X = beats[:8].mean(0)
    psi2 = power = X.var()
    expected = []
    for Y, noise in zip(beats, sigma2, strict=True):
        rho = Y - X
        power = memory * power + (1 - memory) * rho @ rho / rho.size
        lambda2 = max(0, power - psi2 - noise)
        K = (psi2 + lambda2) / (noise + psi2 + lambda2)
        X, psi2 = X + K * rho, (1 - K) * (psi2 + lambda2)
        expected.append(X)

    params = ecgjax.default_params("beat-kf").replace(r_scale=1.0, memory=memory)
    state = beat_kf.init(params, beats[:8].mean(0), beats[:8].mean(0).var())
    output = scan(beat_kf, params, state, beat_kf.Input(beats, np.ones_like(beats), sigma2))
    np.testing.assert_allclose(output.beat, expected, atol=1e-12)


@pytest.mark.parametrize("run", [(), (50,)], ids=["by sample", "by run"])
@pytest.mark.parametrize("method", ["lms", "mvss-lms"])
def test_lms_equals_a_transversal_filter(x64, clean, method, run):
    d, taps, noise = clean[0, :1500], 90, 0.3
    impulses = np.cumsum([0, *np.random.default_rng(0).integers(60, 110, 25)])
    p = ecgjax.default_params(method)
    if method == "mvss-lms":
        p = p.replace(mu_min=0.02, mu_max=0.2, alpha=0.92, beta=0.01)
    W, X, mu = np.zeros(taps), np.zeros(taps), p.mu if method == "lms" else p.mu_max
    expected, steps = [], []
    for k, sample in enumerate(d):
        X = np.eye(taps)[0] if k in impulses else np.r_[0, X[:-1]]
        expected.append(W @ X)
        e = sample - W @ X
        W = W + 2 * mu * e * X
        if method == "mvss-lms":
            mu = np.clip(p.alpha * mu + p.beta * e**2 / noise, p.mu_min, p.mu_max)
        steps.append(mu)
    assert method == "lms" or len(set(steps)) > 100

    module, time = lms if method == "lms" else mvss_lms, np.arange(d.size)
    tap = time - impulses[np.searchsorted(impulses, time, "right") - 1]
    state = module.init(p, np.zeros(taps), np.float64(noise))
    inputs = module.Input(d.reshape(-1, *run), tap.reshape(-1, *run))
    np.testing.assert_allclose(scan(module, p, state, inputs).ravel(), expected, atol=1e-12)
