"""The forms that an accelerator takes: run on a CPU, and compiled for a GPU."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wfdb

import ecgjax
from benchmarks import launches
from ecgjax.execution import medians, parallel_scan, platforms, vectors
from tests.once import jit

pytestmark = pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning")
X = np.random.default_rng(0).standard_normal((3, 700)).astype(np.float32)
TRACED_APART = jax.make_user_context(False)


def decibels(actual, expected):
    return 10 * np.log10(np.nanvar(expected) / (np.nanvar(actual - expected) + 1e-30))


@pytest.mark.xdist_group("twelve leads")
@pytest.mark.parametrize("method", ["auto", "eks", "diff-eks", "gaussians"])
def test_real_records_come_out_as_on_a_cpu(data, method):
    """These four hold every form that differs."""
    paths = sorted((data / "ptbxl").rglob("*.hea"))[:2]
    records = np.float32([wfdb.rdsamp(path.with_suffix(""))[0].T for path in paths])
    records[1, 7, 1000:1300] = np.nan
    expected = ecgjax.analyze(records, 500, method, lead_axis=1)
    with platforms.tracing_for("gpu"):
        function = jax.jit(partial(ecgjax.analyze, fs=500, method=method, lead_axis=1))
        program = function.lower(records)
    assert "xla_cpu" not in program.as_text()
    result = program.compile()(records)
    np.testing.assert_array_equal(result.peaks, expected.peaks)
    assert decibels(result.signal, expected.signal) > 50 and decibels(result.std, expected.std) > 40


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("length", [49, 240, 673])
def test_a_scan_in_blocks_is_the_scan_at_any_length(length, reverse):
    def step(state, x):
        return 0.99 * state + x, state * x

    def in_blocks(x):
        return parallel_scan.summable_scan(
            step,
            jnp.float32(2),
            x,
            lambda state, x: (state, (0.99 + 0 * x, x)),
            lambda first, then: (first[0] * then[0], then[0] * first[1] + then[1]),
            lambda state, over: over[0] * state + over[1],
            reverse,
        )

    state, expected = 2.0, []
    for x in X[0, :length][:: -1 if reverse else 1].astype(float):
        state, output = step(state, x)
        expected.append(output)
    with platforms.tracing_for("gpu"):
        last, outputs = jit(in_blocks)(X[0, :length])
    np.testing.assert_allclose(outputs, expected[:: -1 if reverse else 1], atol=1e-3)
    assert last == pytest.approx(state, abs=1e-3)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_named_operations_in_each_form(platform):
    weights, x = X[:, :5], X[0]
    around = np.lib.stride_tricks.sliding_window_view
    with platforms.tracing_for(platform):
        pairs = [
            (vectors.short_sum(X), X.sum(0)),
            (vectors.dense(weights, jnp.asarray(X)), weights.T @ X),
            (vectors.highest(jnp.round(X)), X.round().argmax(-1)),
            (vectors.running_sum(x), x.cumsum()),
            (vectors.phasors(x), np.exp(2j * np.pi * x)),
            (vectors.correlate(x, {-2: 0.5, 3: 2}, slice(2, 9)), 0.5 * x[:7] + 2 * x[5:12]),
            (medians.running_median(x, 3), np.median(around(np.pad(x, 3, "wrap"), 7), -1)),
        ]
    for ours, plain in pairs:
        np.testing.assert_allclose(ours, plain, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "most"),
    [("auto --only forward", 560), ("eks --only forward", 2000), ("eks --only gradient", 6000)],
)
def test_the_gpus_compiler_finishes_with_few_launches(arguments, most):
    """In a process of its own, since a compiler that has stalled cannot be interrupted."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    if folder := os.environ.get("ECGJAX_GPU_COMPILER"):
        plain["PYTHONPATH"] = folder
    elif missing := launches.what_is_missing():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)
    command = [sys.executable, "-m", "benchmarks.gpu", "--records", "8", *arguments.split()]
    done = subprocess.run(
        command, env=plain | {"JAX_PLATFORMS": "cpu"}, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert 100 < int(re.search(r"` \| (\d+) \|", done.stdout)[1]) <= most


def with_cuffts_ends(monkeypatch):
    """Whatever an inverse transform is given at either end now shows in all that it gives."""
    bind = jax.lax.fft_p.bind

    def reading_them(x, *, fft_type, fft_lengths):
        result = bind(x, fft_type=fft_type, fft_lengths=fft_lengths)
        if fft_type != jax.lax.FftType.IRFFT:
            return result
        ends = x.imag[..., :1] + x.imag[..., -1:] * (1 - fft_lengths[-1] % 2)
        return result + 1e4 * ends

    monkeypatch.setattr(jax.lax.fft_p, "bind", reading_them)


@pytest.mark.parametrize("method", ["auto", "diff-eks", "gaussians"])
def test_gradients_have_a_cpus_values_and_no_transform_gets_imaginary_ends(
    noisy, monkeypatch, method
):
    rows, weights = noisy[:2, :1280], np.resize(X, (2, 1280))

    def loss(params, rows):
        return jnp.sum(weights * ecgjax.denoise(rows, 128, params=params))

    def gradients():
        return jit(jax.grad(loss, (0, 1)))(ecgjax.default_params(method), rows)

    expected = gradients()
    with_cuffts_ends(monkeypatch)
    with platforms.tracing_for("gpu"), TRACED_APART(True):
        by_params, by_signal = gradients()
    assert decibels(by_signal, expected[1]) > 40
    np.testing.assert_allclose(*map(jax.tree.leaves, (by_params, expected[0])), 0.02, 1e-3)
