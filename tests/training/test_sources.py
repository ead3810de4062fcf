import numpy as np
import pytest

from tests import signals
from training import records, sources


@pytest.mark.parametrize("early", [0, 0.05])
def test_a_databases_labels_are_moved_to_the_middle_of_the_qrs(early):
    fs, times = 250, signals.beat_times()
    lead, labels = signals.drawn(fs=fs), np.round((times - early) * fs).astype(int)
    nothing = labels < 0, np.zeros(lead.size, bool)
    record = records.Record("qtdb", "", fs, lead[None], labels, *nothing, labels[:1])
    moved = sources.source_of(np.random.default_rng(0), record).record
    np.testing.assert_allclose(moved.beats / fs, times, atol=0.01)
    assert moved.ventricular == moved.beats[0]
