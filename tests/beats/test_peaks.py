import numpy as np
import pytest
from wfdb.processing import compare_annotations

import ecgjax
from benchmarks import recordings
from tests import signals
from tests.signals import FS


def test_finds_each_r_peak_to_the_sample():
    times = signals.beat_times(100)
    found = ecgjax.detect_peaks(signals.with_noise(signals.drawn(times, seconds=100), 10), FS)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, times * FS, atol=1)


def test_polarity_does_not_matter(noisy):
    np.testing.assert_array_equal(*(ecgjax.detect_peaks(x, FS) for x in (noisy[0], -noisy[0])))


def test_equal_r_and_s_waves_do_not_split_the_beats_between_them():
    waves = [(1, 0, 0.012), (-1, 0.035, 0.012), (0.3, 0.27, 0.05)]
    found = ecgjax.detect_peaks(signals.with_noise(signals.drawn(waves=waves), 10), FS)
    assert np.ptp(found - signals.beat_times() * FS) < 1.5


@pytest.mark.parametrize("name", ["16265", "16420", "16773"])
def test_agrees_with_the_labels_of_subjects_that_it_never_saw(data, name):
    record = recordings.record("nsrdb", name)
    found = ecgjax.detect_peaks(signals.with_noise(record.leads[0], 0), record.fs)
    comparison = compare_annotations(record.beats, found, 6)
    assert comparison.fn + comparison.fp <= 2
