import numpy as np

from tests import signals
from tests.signals import FS
from training import mixed_beats, wrong_beats
from training.clips import Clip
from training.ecg import Ecg


def regular():
    clean, beats = signals.drawn(), signals.beat_times() * FS
    return Ecg(FS, clean, 0 * clean, beats, beats < 0)


def test_every_beat_of_a_mixed_rhythm_is_labelled_and_its_kinds_differ_in_size(monkeypatch):
    monkeypatch.setattr(mixed_beats, "SHAPE_WEIGHTS", {"widened": 1, "gaussians": 1})
    ratios = []
    for seed in range(40):
        mixed_beats.mix(np.random.default_rng(seed), ecg := regular())
        assert np.diff(ecg.beats).min() > 0.2 * FS
        around = ecg.beats.astype(int)[:, None] + np.arange(-10, 11)
        heights = np.ptp(ecg.clean.take(around, mode="clip"), axis=-1)
        assert heights.min() > 0.3 * ecg.smallest * np.median(heights)
        if 0 < ecg.ectopic.mean() < 1:
            ratios.append(np.median(heights[ecg.ectopic]) / np.median(heights[~ecg.ectopic]))
    assert min(ratios) < 0.4 and max(ratios) > 10


def test_erased_invented_and_missed_beats_are_wrong_and_no_others():
    ecg = regular()
    erased, missed, invented = ecg.beats[5], ecg.beats[20], ecg.beats[10] + 0.45 * FS
    output = signals.drawn(np.r_[np.delete(ecg.beats, 5), invented] / FS)
    detected = np.sort(np.r_[np.delete(ecg.beats, 20), invented]).astype(int)
    clip, places = Clip(ecg.clean, ecg, 0 * output, 0, 0 * output), np.append(ecg.beats, invented)
    is_wrong = wrong_beats.around(places, clip, output, detected)
    assert places[is_wrong].tolist() == [erased, missed, invented]
