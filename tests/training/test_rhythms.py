import numpy as np

from tests import signals
from tests.signals import FS
from training import rhythms
from training.ecg import Ecg


def test_an_end_or_a_gap_cuts_an_ectopic_beat_short_and_the_beats_stay_on_their_marks():
    clean, usual, odd = signals.bigeminy()
    beats = np.sort(np.r_[usual, odd]) * FS
    ectopic, endings = np.isin(beats, odd * FS), set()
    for seed in range(20):
        ecg = Ecg(FS, clean.copy(), 0 * clean, beats, ectopic)
        rhythms.cut_short(np.random.default_rng(seed), ecg)
        marks = np.round(ecg.beats).astype(int)
        assert np.all(np.diff(marks) > 0) and ecg.clean[marks].min() > 0.8
        assert np.array_equal(ecg.clean[marks] > 1.2, ecg.ectopic)
        cuts = {"gap": np.isnan(ecg.wander).argmax(), "end": clean.size}
        after = {name: (cut - ecg.beats[ecg.ectopic]) / FS for name, cut in cuts.items()}
        found = {name for name, x in after.items() if np.any((x > 0) & (x < 0.26))}
        assert found
        endings |= found
    assert endings == {"gap", "end"}
