"""Reshaping a cycle must keep its marks true, or the network learns wrong ones."""

import numpy as np
import pytest

from tests import signals
from training import assembled_ecgs, cycles
from training.cycles import P_OFF, P_ON, QRS_OFF, QRS_ON, RATE, T_OFF, T_ON
from training.labels import Clip

TIMES = signals.beat_times(6)
EDGES = np.array([-0.226, -0.16, -0.094, -0.055, 0.06, 0.125, 0.26, 0.395])  # at three widths
MARKS, COUNT = RATE * (TIMES[:, None] + EDGES), TIMES.size
CLIP = Clip(
    signals.drawn(TIMES, RATE, 6), RATE * TIMES, MARKS, np.ones((COUNT, 3)), np.zeros(COUNT)
)
CYCLES = [*cycles.cut(CLIP, RATE)]


def height(cycle, start, end):
    return np.abs(cycle.samples[int(cycle.marks[start]) : int(cycle.marks[end])]).max()


def test_a_wave_that_is_taken_out_is_gone_and_the_others_stay():
    for made in (cycles.without_p(CYCLES[0], 0.02), cycles.without_t(CYCLES[0], 0, 0.05)):
        heights = [
            height(made, *ends) for ends in ((P_ON, P_OFF), (QRS_ON, QRS_OFF), (T_ON, T_OFF))
        ]
        np.testing.assert_allclose(heights, made.present * [0.15, 1.1, 0.3], atol=0.02)
        assert made.present.sum() == 2


def test_t_in_two_humps_ends_where_the_second_does():
    made = cycles.with_second_hump(CYCLES[0], 0.15, 0.6, 0.8, 1)
    assert made.marks[T_OFF] - CYCLES[0].marks[T_OFF] == pytest.approx(0.15 * RATE)
    last = np.flatnonzero(made.samples > 0.01)[-1]
    assert 0 < made.marks[T_OFF] - last < 0.04 * RATE


def test_in_an_assembled_ecg_each_qrs_lies_between_its_marks():
    for seed in range(40):
        made = assembled_ecgs.assembled(np.random.default_rng(seed), CYCLES, CYCLES, 8)
        assert made.samples.size == 8 * RATE and np.all(np.diff(made.beats) > 0)
        np.testing.assert_array_equal(np.isfinite(made.marks[:, [0, 3, 5]]), made.present)
        whole = made.marks[:, QRS_OFF] < made.samples.size
        for r, marks in zip(made.beats[whole], made.marks[whole], strict=True):
            qrs = made.samples[int(marks[QRS_ON]) : int(marks[QRS_OFF])]
            assert np.abs(qrs).argmax() + marks[QRS_ON] == pytest.approx(r, abs=0.01 * RATE)
