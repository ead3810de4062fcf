import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecgjax.execution import compiling, fusing, scan, tiles
from ecgjax.execution.windows import Windows

windows = st.builds(Windows, st.integers(1, 40_000), st.sampled_from([50, 62.4725, 128, 360]))


@pytest.mark.parametrize("signals", [1, 3, 40])
def test_tuned_loops_equal_plain_ones_with_their_gradients(signals):
    def loops(rate, inputs, unused):
        return jax.lax.scan(lambda state, x: (jnp.tanh(rate * state + x), state * x), 0.3, inputs)

    def value_and_gradient(run):
        def total(rate):  # neither a constant nor an unused argument may abort XLA
            last, outputs = jax.vmap(lambda x: run(rate, x, x + 1))(inputs)
            return jnp.sum(outputs**2) + jnp.sum(last)

        return jax.jit(jax.value_and_grad(total))(0.9)

    inputs = jax.random.normal(jax.random.key(0), (signals, 50))
    tuned = value_and_gradient(lambda *arguments: scan.run_loops(loops, *arguments))
    np.testing.assert_allclose(tuned, value_and_gradient(loops), 1e-4)


def test_two_axes_of_signals_run_as_one():
    def loops(rate, inputs):
        return jax.lax.scan(lambda state, x: (rate * state + x, state), 0.0, inputs)[1]

    def nested(run):
        return jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (None, 1))).trace(0.5, inputs)

    inputs = np.random.default_rng(0).standard_normal((3, 5, 20)).astype(np.float32)
    tuned, plain = nested(lambda *arguments: scan.run_loops(loops, *arguments)), nested(loops)
    assert "f32[20,15]" in str(tuned.jaxpr)
    np.testing.assert_allclose(*(f.lower().compile()(0.5, inputs) for f in (tuned, plain)), 1e-5)


@pytest.mark.parametrize("count", [1, 3, 33, 300])
def test_tiles_keep_the_rows_in_order(count):
    scale = compiling.stage(lambda static, shared, row: {"scaled": row * shared})
    rows = np.arange(2.0 * count).reshape(count, 2)
    for run in (tiles.run, jax.jit(tiles.run, static_argnums=(0, 1))):
        np.testing.assert_array_equal(run(scale, None, 3.0, rows)["scaled"], 3 * rows)


@given(windows)
def test_joining_undoes_cutting(windows):
    x = np.arange(windows.samples, dtype=float)[None]
    np.testing.assert_allclose(windows.join(windows.cut(x)), x)
    peaks = np.arange(3, windows.samples, round(windows.fs * 0.4))[None]
    joined = windows.join_peaks(windows.cut_peaks(peaks, 160))[0]
    np.testing.assert_array_equal(joined[joined >= 0], peaks[0])


@given(windows, st.integers(2, 5))
def test_blocks_give_what_the_whole_gives(windows, size):
    def process(x):
        part = Windows(x.size, windows.fs)
        return part.join(part.cut(x) - np.nanmean(part.cut(x), -1, keepdims=True))

    x = np.arange(windows.samples, dtype=float)
    pieces = [
        process(x[block])[kept.start - block.start : kept.stop - block.start]
        for block, kept in windows.blocks(size)
    ]
    np.testing.assert_allclose(np.concatenate(pieces), process(x), atol=1e-6)


def test_a_first_call_warns_of_nothing():
    script = "import ecgjax, tests.signals as s; ecgjax.denoise(s.drawn(seconds=10), s.FS, 'lms')"
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"ECGJAX_CACHE": "off"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr


def test_stores_go_where_arithmetic_meets_a_move_and_change_nothing():
    def function(x):
        return jnp.sum(jnp.pad(jnp.sin(x), 3) ** 2) + jnp.sum(jnp.cos(x) @ x)

    x, stored = np.linspace(0, 9, 5000, dtype=np.float32), partial(fusing.unfused, function)
    assert str(jax.make_jaxpr(stored)(x)).count("ecgjax_store") == 2
    for ours, plain in zip(
        *(jax.jit(jax.value_and_grad(f))(x) for f in (stored, function)), strict=True
    ):
        np.testing.assert_allclose(ours, plain, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("samples", "length"), [(4000, 4000), (4096, 4160), (4160, 4160), (4161, 8000)]
)
def test_a_signal_just_over_ten_seconds_is_hardly_padded(samples, length):
    assert (Windows(samples, 400).length, Windows(samples, 400).count) == (length, 1)
