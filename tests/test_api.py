import subprocess
import sys

import jax
import numpy as np
import pytest

import ecgjax
from tests import signals
from tests.signals import FS, LENGTH

X = np.zeros((2, LENGTH))


@pytest.mark.parametrize(
    ("arguments", "error", "says"),
    [
        ({"fs": 0.004}, ValueError, "in Hz"),
        ({"fs": float("nan")}, ValueError, "in Hz"),
        ({"fs": "128"}, TypeError, "sampling rate"),
        ({"method": "kalman"}, ValueError, "choose from auto"),
        ({"axis": 2}, ValueError, "not an axis"),
        ({"lead_axis": 1}, ValueError, "need one each"),
        ({"signal": X.T}, ValueError, "which axis is time"),
        ({"signal": []}, ValueError, "no samples"),
        ({"signal": [[1, 2], [3]]}, TypeError, "pad signals"),
        ({"signal": X + 0j}, TypeError, "real numbers"),
        ({"signal": ["a"]}, TypeError, "real numbers"),
        ({"peaks": [1.5]}, TypeError, "whole sample indices"),
        ({"peaks": [300, 200]}, ValueError, "ascending"),
        ({"peaks": [-1, 200]}, ValueError, "padding"),
        ({"peaks": [LENGTH]}, ValueError, "from 0 to"),
        ({"peaks": np.ones((3, 1), int)}, ValueError, "peaks has shape"),
        ({"peaks": np.arange(0, LENGTH, 10)}, ValueError, "heart_rate"),
        ({"baseline": "mean"}, ValueError, "highpass, median"),
        ({"method": "eks", "kernels": 0}, ValueError, "from 1 to"),
        ({"heart_rate": 60}, ValueError, "lowest, highest"),
        ({"window": 1}, ValueError, "seconds"),
        ({"sampling_rate": 1}, TypeError, "unknown keyword"),
        ({"params": {}}, TypeError, "default_params"),
        ({"method": "ekf", "params": ecgjax.default_params("eks")}, ValueError, "are for 'eks'"),
        ({"params": ecgjax.default_params("diff-eks").replace(lambda_pt=1)}, ValueError, "0.99"),
    ],
)
def test_wrong_arguments_say_what_to_change(arguments, error, says):
    with pytest.raises(error, match=says):
        ecgjax.denoise(**{"signal": X, "fs": FS} | arguments)


def test_what_must_be_static_says_so():
    with pytest.raises(TypeError, match="static"):
        jax.jit(ecgjax.denoise)(X, FS)
    with pytest.raises(TypeError, match="analyze"):
        jax.jit(lambda x: ecgjax.detect_peaks(x, FS))(X[0])


def test_a_model_belongs_to_its_signals(noisy):
    with pytest.raises(ValueError, match="fitted to signals of shape"):
        ecgjax.apply(ecgjax.fit(noisy, FS, "eks"), noisy[:2])


def test_axes_are_where_the_caller_put_them(noisy):
    expected = ecgjax.analyze(noisy, FS, "eks")
    result = ecgjax.analyze(noisy.reshape(2, 2, -1).transpose(0, 2, 1), FS, "eks", axis=1)
    np.testing.assert_array_equal(result.signal.transpose(0, 2, 1).reshape(4, -1), expected.signal)
    np.testing.assert_array_equal(result.peaks.reshape(4, -1), expected.peaks)
    assert result.status.shape == (2, 2)


def test_with_params_auto_means_their_method(noisy):
    output = ecgjax.denoise(noisy, FS, params=ecgjax.default_params("ekf"))
    np.testing.assert_array_equal(output, ecgjax.denoise(noisy, FS, "ekf"))


def test_given_peaks_are_used_and_returned():
    clean = signals.drawn()
    noisy, peaks = signals.with_noise(clean, -12), np.round(signals.beat_times() * FS).astype(int)
    result = ecgjax.analyze(noisy, FS, "eks", peaks=peaks)
    np.testing.assert_array_equal(result.peaks[: peaks.size + 1], [*peaks, -1])
    unaided = ecgjax.denoise(noisy, FS, "eks")
    assert signals.gain_db(clean, noisy, result.signal) > signals.gain_db(clean, noisy, unaided)


@pytest.mark.parametrize(("baseline", "within"), [("highpass", 0.02), ("median", 0.05)])
def test_baseline_is_the_wander(baseline, within):
    wander = 5 + np.sin(2 * np.pi * 0.12 * np.arange(LENGTH) / FS)
    model = ecgjax.fit(signals.drawn() + wander, FS, "eks", baseline=baseline)
    assert np.std((model.baseline - wander)[2 * FS : -2 * FS]) < within


def test_import_loads_no_file_or_plotting_library_and_sets_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
from ecgjax import *
assert not {"wfdb", "edfio", "pandas", "matplotlib", "typer", "torch"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
