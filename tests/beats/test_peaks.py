import numpy as np
import pytest
from scipy.signal import find_peaks
from wfdb.processing import compare_annotations

import ecgjax
from benchmarks import recordings
from ecgjax.beats import peaks
from tests import signals
from tests.signals import FS


def test_finds_each_r_peak_to_the_sample():
    times = signals.beat_times(100)
    found = ecgjax.detect_peaks(signals.with_noise(signals.drawn(times, seconds=100), 10), FS)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, times * FS, atol=1)


@pytest.mark.parametrize("rate", [130, 170, 210, 250])
def test_a_fast_regular_rhythm_is_not_mistaken_for_periodic_interference(rate):
    clean, times = signals.racing(rate)
    for snr in (60, 10):
        found = ecgjax.detect_peaks(signals.with_noise(clean, snr), FS)
        np.testing.assert_allclose(found, times * FS, atol=1)


@pytest.mark.parametrize("rate", [290, 305, 320])
def test_no_beat_of_an_infants_tachycardia_is_missed(rate):
    clean, times = signals.racing(rate)
    found = ecgjax.detect_peaks(signals.with_noise(clean, 10), FS)
    np.testing.assert_allclose(found / FS, times, atol=0.02)


@pytest.mark.parametrize(("usual_size", "odd_size"), [(0.1, 1), (1, 0.2), (1, -0.2)])
def test_bigeminy_keeps_both_kinds_of_beat_whichever_is_much_smaller(usual_size, odd_size):
    _, usual, odd = signals.bigeminy()
    clean = usual_size * signals.drawn(usual)
    clean += odd_size * signals.drawn(odd, waves=signals.VENTRICULAR)
    found = ecgjax.detect_peaks(signals.with_noise(clean, 35), FS)
    np.testing.assert_allclose(found / FS, np.sort(np.r_[usual, odd]), atol=0.075)


def test_two_small_wide_beats_among_narrow_ones_are_not_a_pause():
    times, wide = signals.beat_times(), [20, 21]
    clean = signals.drawn(np.delete(times, wide))
    clean -= 0.25 * signals.drawn(times[wide], waves=signals.VENTRICULAR)
    found = ecgjax.detect_peaks(signals.with_noise(clean, 35), FS)
    np.testing.assert_allclose(found / FS, times, atol=0.075)


def test_a_very_narrow_qrs_is_not_taken_for_a_pacing_spike(data):
    record = recordings.record("twadb", "twa01")
    for lead in record.leads[[1, 4, 8], : 120 * 500]:
        highest = find_peaks(lead, height=0.7 * lead.max(), distance=100)[0]
        np.testing.assert_allclose(ecgjax.detect_peaks(lead, record.fs), highest, atol=3)


def test_polarity_does_not_matter(noisy):
    np.testing.assert_array_equal(*(ecgjax.detect_peaks(x, FS) for x in (noisy[0], -noisy[0])))


def test_equal_r_and_s_waves_do_not_split_the_beats_between_them():
    waves = [(1, 0, 0.012), (-1, 0.035, 0.012), (0.3, 0.27, 0.05)]
    found = ecgjax.detect_peaks(signals.with_noise(signals.drawn(waves=waves), 10), FS)
    assert np.ptp(found - signals.beat_times() * FS) < 1.5


@pytest.mark.parametrize("name", ["16265", "16420", "16773"])
def test_agrees_with_the_labels_of_held_out_subjects(data, name):
    record = recordings.record("nsrdb", name)
    found = ecgjax.detect_peaks(signals.with_noise(record.leads[0], 0), record.fs)
    comparison = compare_annotations(record.beats, found, 6)
    assert comparison.fn + comparison.fp <= 2


@pytest.mark.xdist_group("bank")
def test_one_good_lead_among_many_bad_ones_gives_the_beats():
    times, rng = signals.beat_times(10), np.random.default_rng(0)
    leads = rng.standard_normal((12, 10 * FS))
    leads[:2], leads[2:4] = np.nan, 0
    leads[4:9] = 0.01 * leads[4:9] + (rng.random((5, 10 * FS)) < 0.005)  # nothing but glitches
    leads[10] = signals.with_noise(signals.drawn(times, seconds=10), 10)
    with pytest.warns(ecgjax.SignalWarning):
        found = ecgjax.fit(leads, FS, "lms", lead_axis=0).peaks
    np.testing.assert_allclose(found[found >= 0], times * FS, atol=1.5)


@pytest.mark.parametrize("fault", ["off", "saturated"])
def test_leads_that_fail_for_some_seconds_do_not_outvote_a_working_lead(fault):
    """Otherwise the beats in those seconds would be missed, and reported as a pause."""
    times, time = signals.beat_times(), np.arange(signals.LENGTH) / FS
    leads = signals.with_noise(signals.drawn() * np.c_[[1, -0.7, 0.5]], np.c_[[40, 40, 15]])
    failed = (time > 12) & (time < 15.2)
    leads[:2, failed] = 0.1 if fault == "off" else 2 * np.sin(2 * np.pi * (time[failed] - 12) / 1.6)
    found = ecgjax.analyze(leads, FS, lead_axis=0).peaks
    np.testing.assert_allclose(found[found >= 0], times * FS, atol=1.5)


def test_the_second_pass_runs_if_a_beat_is_uncertain_or_there_are_few():
    probability = np.zeros(30 * FS)
    probability[50::100] = 0.8
    assert not peaks._is_uncertain(probability)
    assert peaks._is_uncertain(np.where(np.arange(probability.size) == 1000, 0.3, probability))
    assert peaks._is_uncertain(np.where(np.arange(probability.size) < 500, probability, 0))


def test_rows_around_beats_near_the_ends_stay_aligned():
    signal, position = np.arange(1.0, 101), np.array([3.2, 50.0, 98.8])
    expected = np.pad(signal, 20)[20 + np.round(position).astype(int)[:, None] + np.arange(-9, -3)]
    np.testing.assert_array_equal(peaks.around(signal, position, 9, 6), expected)
