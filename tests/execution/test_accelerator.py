"""The implementations for accelerators, run on a CPU and compiled for a GPU."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import wfdb

import ecgjax
from ecgjax import io
from ecgjax.bulk import marking
from ecgjax.execution import medians, platforms, tiles, vectors
from ecgjax.execution.scans import blocks
from tests.once import jit

pytestmark = pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning")
X = np.random.default_rng(0).standard_normal((3, 700)).astype(np.float32)
SEPARATE_TRACE = jax.make_user_context(False)


def decibels(actual, expected):
    return 10 * np.log10(np.nanvar(expected) / (np.nanvar(actual - expected) + 1e-30))


@pytest.mark.slow
@pytest.mark.xdist_group("twelve leads")
@pytest.mark.parametrize("method", ["auto", "eks", "diff-eks", "gaussians"])
def test_real_records_come_out_as_on_a_cpu(data, method):
    """Together, these four methods use every operation that differs between the platforms."""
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
        return blocks.blockwise_scan(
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
    x, index = X[0], np.arange(700) ** 2 % 5
    around = np.lib.stride_tricks.sliding_window_view
    with platforms.tracing_for(platform):
        pairs = [
            (vectors.sums_by_index(X.T, index, 5), np.eye(5)[index].T @ X.T),
            (vectors.counts_up_to(index, x > 0, 4), [(index[x > 0] <= k).sum() for k in range(4)]),
            (vectors.phasors(x), np.exp(2j * np.pi * x)),
            (vectors.correlate(x, {-2: 0.5, 3: 2}, slice(2, 9)), 0.5 * x[:7] + 2 * x[5:12]),
            (medians.running_median(x, 3), np.median(around(np.pad(x, 3, "wrap"), 7), -1)),
        ]
    for actual, plain in pairs:
        np.testing.assert_allclose(actual, plain, atol=1e-4)


def test_sums_on_an_accelerator_do_not_depend_on_their_order():
    values, order = np.float32(X.T * [1, 1e3, 0]), np.random.default_rng(0).permutation(700)
    index = np.arange(700) % 3
    with platforms.tracing_for("gpu"):
        sums = [vectors.sums_by_index(values[at], index[at], 3) for at in (order, slice(None))]
        gradient = jax.grad(lambda x: vectors.sums_by_index(x, index, 3)[1].sum())(values)
    np.testing.assert_array_equal(*sums)
    np.testing.assert_array_equal(gradient, np.broadcast_to(np.c_[index == 1], values.shape))


def test_host_data_goes_to_an_accelerator_once_and_the_result_stays(monkeypatch):
    seen = []

    def chain(rows):
        seen.append(rows)
        return jnp.sin(rows)

    # Enough for two rows of the default load.
    monkeypatch.setenv("ECGJAX_MEMORY", str(2 * 4 / 1024))
    with platforms.tracing_for("gpu"):
        result = tiles.tiled(chain)(X)
    assert [isinstance(x, jax.Array) for x in (*seen[-2:], result)] == [True] * 3
    np.testing.assert_allclose(result, np.sin(X), atol=1e-6)


@pytest.mark.slow
def test_measuring_on_an_accelerator_gives_a_cpus_results_and_files_get_float64(noisy):
    lead = noisy[1, :1280]
    expected = ecgjax.measure(lead, 128)
    with platforms.tracing_for("gpu"):
        found = ecgjax.measure(lead, 128)
        recording = io.Recording((io.Channel("II", lead, 128.0, "mV"),))
        beats = marking.mark(recording, [0], {}, lambda _: None).waves.beat
    np.testing.assert_allclose(*map(jax.tree.leaves, (found, expected)), rtol=0.01, atol=0.01)
    assert beats.dtype == np.float64 and len(beats) > 8


@pytest.mark.slow
def test_tuning_and_streams_on_an_accelerator_give_a_cpus_results(noisy):
    def results():
        rows = noisy[:, :1280]
        tuned = ecgjax.tune(rows, 128, "lms", clean=0.9 * rows, steps=3, batch_size=3)
        return tuned.losses, ecgjax.Stream(128, "lms").push(rows[0])

    expected = results()
    with platforms.tracing_for("gpu"):
        for pair in zip(results(), expected, strict=True):
            np.testing.assert_allclose(*pair, atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "scan", "most"),
    [
        ("auto --only forward", "kernel", 560),
        ("learned-lambda --only forward", "kernel", 650),
        ("diff-eks --only gradient", "kernel", 1500),
        ("eks --only forward", "blocks", 2000),
    ],
)
def test_the_gpus_compiler_finishes_with_few_launches(gpu_compiler, arguments, scan, most):
    output = gpu_compiler(f"benchmarks.gpu --records 8 {arguments}", ECGJAX_SCAN=scan)
    assert 100 < int(re.search(r"` \| (\d+) \|", output)[1]) <= most


def imitate_cufft(monkeypatch):
    """Make an imaginary part at 0 Hz or Nyquist corrupt every output of an inverse real FFT."""
    bind = jax.lax.fft_p.bind

    def reading_imaginary_ends(x, *, fft_type, fft_lengths):
        result = bind(x, fft_type=fft_type, fft_lengths=fft_lengths)
        if fft_type != jax.lax.FftType.IRFFT:
            return result
        ends = x.imag[..., :1] + x.imag[..., -1:] * (1 - fft_lengths[-1] % 2)
        return result + 1e4 * ends

    monkeypatch.setattr(jax.lax.fft_p, "bind", reading_imaginary_ends)


@pytest.mark.slow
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
    imitate_cufft(monkeypatch)
    with platforms.tracing_for("gpu"), SEPARATE_TRACE(True):
        by_params, by_signal = gradients()
    assert decibels(by_signal, expected[1]) > 40
    np.testing.assert_allclose(*map(jax.tree.leaves, (by_params, expected[0])), 0.02, 1e-3)
