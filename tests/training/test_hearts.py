import numpy as np

from tests import signals
from tests.signals import FS
from training import hearts


def test_an_end_or_a_gap_cuts_an_ectopic_beat_short_and_the_beats_stay_on_their_marks():
    clean, usual, odd = signals.bigeminy()
    beats = np.sort(np.r_[usual, odd]) * FS
    ectopic, endings = np.isin(beats, odd * FS), set()
    for seed in range(20):
        heart = hearts.Heart(FS, clean.copy(), 0 * clean, beats, ectopic)
        hearts.cut_short(np.random.default_rng(seed), heart)
        marks = np.round(heart.beats).astype(int)
        assert np.all(np.diff(marks) > 0) and heart.clean[marks].min() > 0.8
        assert np.array_equal(heart.clean[marks] > 1.2, heart.ectopic)
        cuts = {"gap": np.isnan(heart.wander).argmax(), "end": clean.size}
        after = {name: (cut - heart.beats[heart.ectopic]) / FS for name, cut in cuts.items()}
        found = {name for name, x in after.items() if np.any((x > 0) & (x < 0.26))}
        assert found
        endings |= found
    assert endings == {"gap", "end"}
