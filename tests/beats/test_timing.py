"""Beats are timed to a fraction of a sample."""

import numpy as np
import pytest

import ecgjax
from ecgjax.beats import timing
from tests import signals
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("waves")


def test_a_narrow_qrs_is_aligned_at_the_full_sampling_rate_and_excluded_beats_do_not_move():
    rng, times = np.random.default_rng(0), signals.beat_times(10, 0.4)
    narrow = signals.drawn(times, 1000, 10, [(1, 0, 0.003), (-0.6, 0.009, 0.004)])
    leads = signals.with_noise(np.stack([narrow, -narrow, 0 * narrow]), 20)
    guess = np.float32(1000 * times + rng.uniform(-2, 2, times.size))
    counted = np.tile(np.arange(times.size) != 3, (3, 1))
    found = np.asarray(timing.refined(leads, guess, counted, 1000))
    assert found[3] == guess[3]
    assert np.std((found - 1000 * times)[counted[0]]) < 0.08


@pytest.mark.parametrize("seconds", [30, 100])
def test_rmssd_is_right_where_it_is_less_than_a_sample(seconds):
    times = np.cumsum(np.random.default_rng(1).normal(0.7, 0.003, int(seconds / 0.7) - 1))
    signal = signals.with_noise(signals.drawn(times, seconds=seconds), 35)
    waves = ecgjax.delineate(signal, FS)
    beats = np.asarray(waves.beat)[waves.kind >= 0]
    assert np.std(beats / FS - times) < 0.0005
    rmssd = 1000 * np.sqrt(np.mean(np.diff(times, 2) ** 2))
    assert ecgjax.measure(signal, FS).rmssd == pytest.approx(rmssd, rel=0.08)
    np.testing.assert_array_equal(waves.r[: beats.size], ecgjax.detect_peaks(signal, FS))
