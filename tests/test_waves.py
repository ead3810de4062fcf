"""The marks of `delineate`, and the intervals between them."""

import dataclasses

import jax
import numpy as np
import pytest

import ecgjax
from benchmarks import waves as benchmark
from ecgjax.api.measuring.waves import _in_order
from tests import signals
from tests.once import jit
from tests.signals import FS

pytestmark = [
    pytest.mark.xdist_group("waves"),
    pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning"),
]
TIMES, CLEAN = signals.beat_times(), signals.drawn()
NOISY = signals.with_noise(CLEAN, 15).astype(np.float32)
P, Q, R, S, T = signals.WAVES


def stacked(waves):
    return np.stack(jax.tree.leaves(waves)[:9], -1)


def marked(*rows):
    """Rows by beats by marks, in seconds. In one batch, so that the tests share a program."""
    return stacked(ecgjax.delineate(np.resize(rows, (4, CLEAN.size)), FS))[: len(rows)] / FS


def assert_in_order(marks):
    for row in marks.reshape(-1, marks.shape[-2] * 9):
        assert np.all(np.diff(row[np.isfinite(row)]) > 0)


def test_marks_lie_on_the_flanks_of_waves_drawn_at_known_times():
    """A Gaussian meets the baseline between two and three of its widths from its centre."""
    (marks,) = marked(NOISY)
    assert np.isnan(marks[TIMES.size :]).all()
    late = marks[: TIMES.size - 1] - TIMES[:-1, None]
    edges = [
        [a[1] - 2.4 * a[2], b[1], c[1] + 2.4 * c[2]] for a, b, c in ([P] * 3, [Q, R, S], [T] * 3)
    ]
    np.testing.assert_allclose(np.median(late, 0), np.ravel(edges), atol=0.02)
    assert late.std(0).max() < 0.012


def test_marks_follow_a_longer_pr_and_qt():
    later = (P[0], P[1] - 0.08, P[2]), Q, R, S, (T[0], T[1] + 0.06, T[2])
    usual, longer = marked(NOISY, signals.with_noise(signals.drawn(waves=later), 15))
    moved = np.nanmedian(longer - usual, 0)
    np.testing.assert_allclose(moved, np.repeat([-0.08, 0, 0.06], 3), atol=0.012)


def test_the_unit_does_not_matter():
    first, *others = marked(NOISY, 1e3 * NOISY + 500, 1e-3 * NOISY)
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-3)


def test_what_is_not_there_has_no_marks():
    time, rng = np.arange(CLEAN.size) / FS, np.random.default_rng(0)
    noise, off = rng.standard_normal(CLEAN.size), (time > 10) & (time < 20)
    uneven = np.cumsum(rng.uniform(0.45, 1.1, 36))
    fibrillating = signals.drawn(uneven, waves=(Q, R, S, T)) + 0.03 * np.sin(
        40 * time + np.sin(time)
    )
    atrial, partly, *heartless = marked(fibrillating, np.where(off, noise, NOISY), noise, 0 * noise)
    assert np.isnan(atrial[:, :3]).all() and np.isfinite(atrial[:, 4]).sum() == 36
    assert not ((partly > 10.5) & (partly < 19.5)).any() and np.isfinite(partly[:, 4]).sum() > 20
    assert np.isnan(heartless).all()


def test_a_wave_is_marked_where_it_shows_whatever_the_rhythm():
    uneven = np.cumsum(np.random.default_rng(0).uniform(0.6, 1.1, 33))
    hearts = [signals.drawn(waves=waves) for waves in ((Q, R, S, T), (P, Q, R, S))]
    hearts = signals.with_noise(np.array([*hearts, signals.drawn(uneven)]), 25)
    there = np.isfinite(marked(*hearts)[:, 1:32, 1::3]).mean(1)
    np.testing.assert_allclose(there, [[0, 1, 1], [1, 1, 0], [1, 1, 1]], atol=0.1)


def test_marks_follow_a_second_hump_of_t_a_wide_qrs_and_an_infant_s_pace():
    humps = P, Q, R, S, (0.2, *T[1:]), (0.2, T[1] + 0.13, T[2])
    wide = P, *((height, 2 * at + 0.04, 2 * width) for height, at, width in (Q, R, S))
    wide += ((T[0], T[1] + 0.1, T[2]),)
    quick = [(height, 0.6 * at, 0.6 * width) for height, at, width in signals.WAVES]
    hearts = [CLEAN, *(signals.drawn(waves=waves) for waves in (humps, wide))]
    hearts.append(signals.drawn(signals.beat_times(interval=0.4), waves=quick))
    found = ecgjax.intervals(ecgjax.delineate(signals.with_noise(np.array(hearts), 25), FS))
    assert found.qt[1] - found.qt[0] == pytest.approx(130, abs=25)
    assert found.qrs[2] / found.qrs[0] == pytest.approx(2, abs=0.3)
    assert [x[3] / x[0] for x in (found.pr, found.qt)] == pytest.approx([0.6, 0.6], abs=0.07)


def test_a_wave_that_an_end_or_a_gap_cuts_off_has_none():
    time = np.arange(CLEAN.size) / FS
    inside = (time > TIMES[0] + P[1]) & (time < TIMES[-2] + T[1])
    inside &= np.abs(time - TIMES[9] - T[1]) > 0.04
    (marks,) = marked(np.where(inside, NOISY, np.nan))
    absent = np.isnan(marks[: TIMES.size - 1, 1::3])
    assert np.argwhere(absent).tolist() == [[0, 0], [9, 2], [TIMES.size - 2, 2]]


def test_marks_are_in_order_in_real_noisy_and_fast_hearts(noisy):
    assert_in_order(marked(*noisy))
    assert_in_order(marked(*(signals.racing(rate)[0] for rate in (130, 170, 210, 250))))


def test_any_marks_are_put_in_order():
    rng = np.random.default_rng(0)
    r = np.cumsum(rng.integers(1, 100, (200, 30)), -1).astype(np.float32)
    r[:, 25:] = np.nan
    names = [field.name for field in dataclasses.fields(ecgjax.Waves)][:9]
    late = np.sort(rng.normal(0, 30, (9, *r.shape)), 0).astype(np.float32)
    late[:, rng.random(r.shape) < 0.1] = np.nan
    marks = _in_order(np, **dict(zip(names, r + late, strict=True)) | {"r": r})
    assert np.isfinite(marks["t_off"]).mean() > 0.3
    assert_in_order(np.stack([marks[name] for name in names], -1))


def test_a_long_signal_has_each_beat_once_and_given_peaks_are_kept():
    times = signals.beat_times(100)
    long = signals.with_noise(signals.drawn(times, seconds=100), 15)
    waves = ecgjax.delineate(long, FS)
    np.testing.assert_allclose(waves.r[: times.size], times * FS, atol=1)
    assert (
        np.isnan(waves.r[times.size :]).all() and np.isfinite(waves.t_off[: times.size - 1]).all()
    )
    given = np.round(times * FS).astype(int) + 1
    np.testing.assert_array_equal(ecgjax.delineate(long, FS, peaks=given).r[: times.size], given)


def test_leads_share_their_slots_on_any_axis_and_bear_a_bad_one():
    leads = signals.with_noise(np.outer([1, -0.5, 0.8, 0.3], CLEAN), 15)
    spoilt = np.vstack([leads[:3], np.random.default_rng(0).standard_normal(CLEAN.size)])
    waves = ecgjax.delineate(np.stack([leads, spoilt], 1).T, FS, axis=0, lead_axis=2)
    assert waves.r.shape[:2] == (2, 4) and np.isnan(waves.r[1, 3]).all()
    np.testing.assert_array_equal(waves.r[0], np.tile(waves.r[0, 0], (4, 1)))
    measured = ecgjax.intervals(waves)
    swapped = ecgjax.intervals(ecgjax.delineate(np.stack([leads, spoilt], 1), FS, lead_axis=0))
    for ours, other in zip(*map(jax.tree.leaves, (measured, swapped)), strict=True):
        assert ours.shape == (2,) and abs(ours[0] - ours[1]) < 8
        np.testing.assert_array_equal(ours, other)


@pytest.mark.slow
def test_under_jit_and_vmap(noisy):
    def both(row):
        return (waves := ecgjax.delineate(row, FS)), ecgjax.intervals(waves)

    traced, plain = jit(jax.vmap(both))(noisy), both(noisy)
    for ours, expected in zip(*map(jax.tree.leaves, (traced, plain)), strict=True):
        np.testing.assert_allclose(ours, expected, atol=0.5)


def test_intervals_run_from_the_second_earliest_start_to_the_second_latest_end():
    r = np.tile(400.0 * np.arange(1, 7), (4, 1))
    wider = np.array([[0], [2], [5], [60]])  # the last lead is wrong
    starts = {"p_on": -90, "p_peak": -70, "p_off": -50, "qrs_on": -20}
    ends = {"qrs_off": 20, "t_on": 70, "t_peak": 120, "t_off": 170}
    marks = {name: r + at + np.sign(at) * wider for name, at in (starts | ends).items()}
    waves = benchmark.as_waves(marks | {"r": r}, r[0], 500)
    expected = [800, 140, 100, 400, 400 / 0.8 ** (1 / 3), 75, 1]
    np.testing.assert_allclose(jax.tree.leaves(ecgjax.intervals(waves)), expected, rtol=1e-6)
    for beats, count in ((3, 6), (2, 0), (0, 0)):
        few = ecgjax.intervals(jax.tree.map(lambda x, beats=beats: x[..., :beats], waves))
        assert np.isfinite(jax.tree.leaves(few)[:6]).sum() == count
    marks["p_on"][1:] = np.nan  # one lead's word is not enough
    assert np.isnan(ecgjax.intervals(waves).pr)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="100 Hz or more"):
        ecgjax.delineate(NOISY, 64)
    with pytest.raises(TypeError, match="what ecgjax.delineate returned"):
        ecgjax.intervals(NOISY)


def test_agrees_with_cardiologists_on_unseen_subjects(data):
    records = benchmark.ludb()[::2]
    figures = benchmark.compare(benchmark.marks_of([x.leads for x in records]), records)
    assert figures["P found"] > 95 and min(figures["QRS found"], figures["T found"]) > 98.5
    most = {"P start": 20, "P end": 17, "QRS start": 10, "QRS end": 11, "T end": 22}
    assert {name: figures[name] for name in most if figures[name] > most[name]} == {}


def test_fibrillation_of_unseen_subjects_has_no_p_waves_and_sinus_rhythm_has(data):
    assert benchmark.share_with_p({"AFIB"}) < 0.05 and benchmark.share_with_p({"SR", "SB"}) > 0.95
