import jax
import numpy as np
import pytest

import ecgjax
from ecgjax.beats.cutting import Rows
from ecgjax.beats.length_transform import length_transform
from tests import signals
from tests.signals import FS, LENGTH


def test_beats_are_rejoined_without_seams_at_a_changing_heart_rate():
    times = 0.3 + np.cumsum(np.r_[0, np.linspace(1.6, 0.35, 22), [0.4, 1.1] * 5])
    x = signals.drawn(times) + np.sin(np.arange(LENGTH) / 40)
    rows = Rows(np.r_[times * FS, 7, 7], np.r_[times > 0, False, False], FS)
    np.testing.assert_allclose(jax.jit(lambda x: rows.paste(rows.cut(x), x))(x), x, atol=0.01)
    covered = jax.jit(lambda: rows.overlay(rows.shares(), LENGTH))()
    np.testing.assert_allclose(covered[round(times[10] * FS) : round(times[22] * FS)], 1, atol=0.1)


@pytest.mark.parametrize("fs", [40, 128, 360, 500])
def test_an_overlay_is_the_sum_of_the_rows_from_pauses_to_260_beats_a_minute(fs):
    rng = np.random.default_rng(fs)
    times = np.cumsum(np.r_[0.01, rng.choice([0.23, 0.25, 0.4, 0.9, 2.5], 30)])
    length = round(times[-1] * fs) + 3
    rows = Rows(np.r_[times * fs, 7, 7], np.r_[times > 0, False, False], fs)
    beats = np.asarray(rows.shares()) * rng.normal(size=(len(times) + 2, rows.seconds.size))
    places = np.round(times * fs)[:, None] + np.round(rows.seconds * fs)
    inside = (places >= 0) & (places < length)
    expected = np.bincount(np.int64(places[inside]), beats[:-2][inside], length)
    overlay = jax.jit(lambda x: rows.overlay(x, length))(beats)
    np.testing.assert_allclose(overlay, expected, atol=1e-5)


def test_rows_are_aligned_to_a_fraction_of_a_sample():
    times = signals.beat_times()
    rows = Rows(times * FS, times > 0, FS)
    qrs = jax.jit(rows.cut)(signals.drawn())[:, np.abs(rows.seconds) < 0.1]
    assert np.ptp(qrs, axis=0).max() < 0.01


def test_length_transform_of_a_ramp():
    ramps = np.outer([3, 4], np.arange(100.0)) * 500 / 128  # 3 and 4 µV a sample at 500 Hz
    samples_in_window = 17 * 500 / 128
    np.testing.assert_allclose(length_transform(ramps)[20:80], samples_in_window * 26**0.5, 1e-4)


def test_the_length_transform_finds_beats_in_one_lead_or_several():
    leads = signals.with_noise(np.stack([-signals.drawn(), signals.drawn() / 9]), 15)
    for signal, options in ((leads[0], {}), (leads, {"lead_axis": 0})):
        peaks = ecgjax.fit(signal, FS, "lms", detector="length-transform", **options).peaks
        np.testing.assert_allclose(peaks[peaks >= 0], signals.beat_times() * FS, atol=1)
