import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecgjax
from ecgjax.api import jobs
from ecgjax.conditioning.grid import shared_rate
from ecgjax.execution import compiling, tiles
from ecgjax.windows import Windows
from tests import signals

windows = st.builds(Windows, st.integers(1, 40_000), st.sampled_from([50, 62.4725, 128, 360]))


@pytest.mark.parametrize("count", [1, 3, 33, 300])
def test_tiles_keep_the_rows_in_order(count):
    scale = compiling.stage(lambda row, *, factor, key: {key: row * factor})
    rows = np.arange(2.0 * count).reshape(count, 2)
    for run in (tiles.tiled(scale), jax.jit(tiles.tiled(scale), static_argnames="key")):
        np.testing.assert_array_equal(run(rows, factor=np.float32(3), key="x")["x"], 3 * rows)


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


@pytest.mark.parametrize(
    ("samples", "length"), [(4000, 4000), (4096, 4160), (4160, 4160), (4161, 8000)]
)
def test_a_signal_just_over_ten_seconds_is_hardly_padded(samples, length):
    assert (Windows(samples, 400).length, Windows(samples, 400).count) == (length, 1)


@given(st.floats(40, 50_000))
def test_a_sampling_rate_is_rounded_by_half_a_per_cent_at_most(fs):
    assert shared_rate(fs) == pytest.approx(fs, rel=0.00503)


def test_close_sampling_rates_share_a_plan_and_keep_their_own_times():
    rates, signal = np.linspace(245, 258, 130), np.ones(2000)
    assert len({jobs.prepare(signal, fs, "lms", {}).plan for fs in rates}) <= 8
    record = signals.drawn(seconds=10)
    exact, drifted = (ecgjax.intervals(ecgjax.delineate(record, fs)).rr for fs in (128, 128.5))
    assert exact / drifted == pytest.approx(128.5 / 128)
