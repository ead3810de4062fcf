"""Signals that trouble ECG tools. Each gives a sound result, or a status that names the cause."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecgjax
from ecgjax import Status
from ecgjax.methods import METHODS
from tests import signals
from tests.once import jit
from tests.signals import FS, LENGTH, gain_db

pytestmark = pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning")
TIMES, CLEAN = signals.beat_times(), signals.drawn()
TALL_T = [*signals.WAVES[:-1], (1.6, 0.26, 0.04)]


def assert_sound(clean, times, fs=FS, **options):
    noisy = signals.with_noise(clean, 5)
    result = ecgjax.analyze(noisy, fs, **options)
    assert result.status == Status.OK and gain_db(clean, noisy, result.signal) > 5
    found = np.asarray(result.peaks[result.peaks >= 0])
    np.testing.assert_allclose(found / fs, times, atol=0.04 * np.median(np.diff(times)))


@pytest.mark.parametrize(
    "clean",
    [-CLEAN, np.minimum(CLEAN, 0.6), signals.drawn(waves=TALL_T), CLEAN * 1e-3, CLEAN * 1e3],
    ids=["inverted", "clipped", "tall T", "volts", "microvolts"],
)
def test_shapes_and_units(clean):
    assert_sound(clean, TIMES)


@pytest.mark.slow
@pytest.mark.parametrize(("fs", "seconds"), [(50, 30), (50, 8), (2000, 8)])
def test_rates(fs, seconds):
    assert_sound(signals.drawn(fs=fs, seconds=seconds), signals.beat_times(seconds), fs)


def test_a_mouse():
    assert_sound(CLEAN, TIMES / 8, 8 * FS, heart_rate=(640, 810))


@pytest.mark.parametrize("flat", [slice(0, 1220), slice(1530, 2590)], ids=["start", "stretch"])
def test_a_flat_part_stays_flat(flat):
    noisy = signals.with_noise(CLEAN, 5)
    noisy[flat] = noisy[flat.stop]
    result = ecgjax.analyze(noisy, FS)
    assert np.ptp(result.signal[flat][FS:-FS]) < 0.1
    assert np.sum(result.peaks >= 0) == np.sum((flat.start > TIMES * FS) | (flat.stop < TIMES * FS))


def test_adc_counts_with_an_offset():
    counts = (signals.with_noise(CLEAN, 5) * 400 + 32768).astype(np.uint16)
    assert gain_db(CLEAN, counts / 400, ecgjax.denoise(counts, FS) / 400) > 8


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_beats_are_kept_and_reported(count):
    result = ecgjax.analyze(signals.with_noise(signals.drawn(TIMES[9 : 9 + count]), 10), FS)
    assert result.status == Status.NO_BEATS
    assert np.all(result.signal[np.round(TIMES[9 : 9 + count] * FS).astype(int)] > 0.9)


def test_a_beatless_stretch_of_a_long_signal_is_reported():
    times = signals.beat_times(150)
    clean = signals.drawn(times[np.abs(times - 75) > 35], seconds=150)
    assert ecgjax.analyze(signals.with_noise(clean, 10), FS).status == Status.PARTLY_BEATLESS


@pytest.mark.slow
def test_eight_noisy_hours():
    clean = np.tile(signals.drawn(seconds=600), 48)
    noisy = signals.with_noise(clean, 0, correlation=0.8)
    assert gain_db(clean, noisy, ecgjax.denoise(noisy, FS)) > 10


@pytest.mark.slow
@settings(max_examples=40)
@given(
    method=st.sampled_from(list(METHODS)),
    fs=st.sampled_from([FS, 50]),
    length=st.integers(1, LENGTH),
    rows=st.sampled_from([(3,), (2, 2), (1, 5)]),
    dtype=st.sampled_from([np.float16, np.float32, np.float64, np.int16]),
    scale=st.sampled_from([1e-20, 1e-3, 1, 1e3, 1e20]),
    gap=st.tuples(st.floats(0, 1), st.floats(0, 1)),
    poison=st.sampled_from([np.nan, np.inf, 0, 1e30]),
)
def test_any_input_is_finite_outside_its_gaps_and_alone_in_its_batch(
    method, fs, length, rows, dtype, scale, gap, poison
):
    # Within the lengths and methods that other tests have compiled.
    method, length = (method, LENGTH - length // 4) if fs == FS else ("auto", 1 + length // 8)
    scale = scale if np.dtype(dtype).itemsize > 2 else 1e3
    x = scale * signals.with_noise(np.broadcast_to(CLEAN, (*rows, LENGTH)), 5)[..., :length]
    x = x.astype(dtype)
    if dtype != np.int16:
        x[..., int(min(gap) * length) : int(max(gap) * length)] = np.nan
    output = np.asarray(ecgjax.denoise(x, fs, method))
    np.testing.assert_array_equal(np.isfinite(output), np.isfinite(x))
    spoilt = x.astype(np.float32)
    spoilt[..., 0, ::2] = poison
    np.testing.assert_array_equal(
        ecgjax.denoise(spoilt, fs, method)[..., 1:, :], output[..., 1:, :]
    )


@pytest.mark.parametrize(("dtype", "offset"), [("i4", -(2**30)), ("u4", 2**31), ("f8", 2.0**40)])
def test_a_converters_offset_costs_no_digits(noisy, dtype, offset):
    counts = np.round(200 * noisy.astype(float))
    shifted, ordinary = (counts + offset).astype(dtype), np.float32(counts + 5000)
    shifted[1, -300:] = ordinary[1, -300:] = 0
    found, expected = (ecgjax.analyze(x, FS, "lms") for x in (shifted, ordinary))
    np.testing.assert_allclose(found.signal, expected.signal, atol=0.1)
    np.testing.assert_allclose(found.baseline[0], offset, rtol=1e-6)
    model = ecgjax.fit(shifted, FS, "lms")
    np.testing.assert_allclose(model.baseline[0], offset, rtol=1e-6)
    if dtype != "f8":  # which JAX itself would round
        traced = jit(lambda x: ecgjax.apply(model, x))(shifted)
        np.testing.assert_allclose(traced, expected.signal, atol=0.1)
    streamed = (ecgjax.Stream(FS, "lms").push(x[0, : 5 * FS]) for x in (shifted, ordinary))
    np.testing.assert_allclose(*streamed, atol=0.1)


@pytest.mark.parametrize("length", [LENGTH, 2 * LENGTH])
def test_an_empty_batch_gives_empty_results(length):
    empty = np.zeros((0, 2, length))
    assert ecgjax.denoise(empty, FS).shape == ecgjax.quality(empty, FS).shape == empty.shape
    assert jax.eval_shape(lambda x: ecgjax.denoise(x, FS), empty).shape == empty.shape
    result = ecgjax.analyze(empty, FS, lead_axis=1)
    assert result.status.shape == (0, 2) and len(result.peaks) == 0
    assert ecgjax.measure(empty, FS, lead_axis=1).r.shape == (0, 2)
    with pytest.raises(ValueError, match="no samples along time"):
        ecgjax.denoise(np.zeros((2, 0)), FS)
