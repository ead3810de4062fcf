"""Kinds of beat, and what the intervals and the median beat make of them."""

import warnings

import jax
import numpy as np
import pytest

import ecgjax
from benchmarks import abnormal
from ecgjax import Beat
from tests import signals
from tests.once import jit
from tests.signals import FS, LENGTH

pytestmark = pytest.mark.xdist_group("waves")
TIME, TIMES = np.arange(LENGTH) / FS, signals.beat_times()
CALM = signals.with_noise(signals.drawn(), 20)
BIGEMINY, USUAL, ODD = signals.bigeminy()
NOISE = np.random.default_rng(0).standard_normal(LENGTH)
FIBRILLATION = signals.fibrillation()


def delineated(*rows):
    """In one batch of four, so that the tests share a program."""
    with warnings.catch_warnings(action="ignore", category=ecgjax.SignalWarning):
        waves = jax.device_get(ecgjax.delineate(np.resize(rows, (4, LENGTH)), FS))
    return [jax.tree.map(lambda x, row=row: x[row], waves) for row in range(len(rows))]


def times_of(waves, kind):
    return waves.beat[waves.kind == kind] / FS


def test_in_bigeminy_the_intervals_are_the_usual_beats_and_the_rate_is_that_of_all():
    calm, mixed = delineated(CALM, signals.with_noise(BIGEMINY, 20))
    np.testing.assert_allclose(times_of(mixed, Beat.USUAL), USUAL, atol=0.02)
    np.testing.assert_allclose(times_of(mixed, Beat.ODD), ODD, atol=0.05)
    calm, mixed = map(ecgjax.intervals, (calm, mixed))
    for name in ("pr", "qrs", "qt"):
        assert getattr(mixed, name) == pytest.approx(float(getattr(calm, name)), abs=12)
    assert mixed.heart_rate == pytest.approx(75, rel=0.02) and mixed.covered == 1
    assert mixed.qtc == pytest.approx(float(mixed.qt) / 0.8 ** (1 / 3), rel=0.01)


def test_the_usual_beats_need_not_be_the_commonest():
    usual = signals.beat_times(interval=2.2)[:-1]
    odd = np.sort(np.r_[usual + 0.55, usual + 1.1])
    couplets = signals.drawn(usual) + signals.drawn(odd, waves=signals.VENTRICULAR)
    (waves,) = delineated(signals.with_noise(couplets, 20))
    np.testing.assert_allclose(times_of(waves, Beat.USUAL), usual, atol=0.05)
    assert times_of(waves, Beat.ODD).size == odd.size


def test_a_premature_beat_of_the_usual_shape_is_early_but_not_in_fibrillation():
    times = TIMES - 0.22 * np.isin(np.arange(TIMES.size), [9, 20])
    uneven = np.cumsum(np.random.default_rng(0).uniform(0.45, 1.1, 36))
    hearts = signals.drawn(times), signals.drawn(uneven, waves=signals.WAVES[1:])
    sinus, fibrillating = delineated(*signals.with_noise(np.array(hearts), 20))
    np.testing.assert_allclose(times_of(sinus, Beat.EARLY), times[[9, 20]], atol=0.02)
    assert times_of(fibrillating, Beat.USUAL).size == uneven.size


def test_every_detected_beat_has_a_slot_and_the_others_have_no_kind():
    burst = CALM + NOISE * (np.abs(TIME - 15) < 3) / 2
    given = np.round(TIMES * FS).astype(int)
    waves = ecgjax.delineate(np.tile(burst, (4, 1)), FS, peaks=given)
    beat, kind, r = (np.asarray(x[0]) for x in (waves.beat, waves.kind, waves.r))
    np.testing.assert_array_equal(beat[: given.size], given)
    assert np.isnan(beat[given.size :]).all() and np.all(kind[given.size :] == -1)
    assert np.all(kind[np.abs(beat / FS - 15) < 2.5] == Beat.UNREADABLE)
    np.testing.assert_array_equal(np.isfinite(r), np.isin(kind, [Beat.USUAL, Beat.EARLY, Beat.ODD]))


def test_no_interval_spans_a_gap_or_a_stretch_that_cannot_be_read():
    hidden = np.abs(TIME[:, None] - TIMES[2::3]).min(-1) < 0.2  # every third beat
    gaps, flat = np.where(hidden, np.nan, CALM), np.where(TIME % 6 > 4, 0.01, CALM)
    noisy = np.where(TIME % 10 > 7.5, NOISE, CALM)
    for waves in delineated(gaps, flat, noisy):
        found = ecgjax.intervals(waves)
        assert found.rr == pytest.approx(820, rel=0.02)
        assert found.heart_rate == pytest.approx(60 / 0.82, rel=0.02)
        assert 0.55 < found.covered < 0.82


def test_padding_is_no_part_of_the_time_that_beats_should_cover():
    for waves in delineated(*(np.where(np.abs(TIME - 15) < 6, CALM, pad) for pad in (0, np.nan))):
        assert ecgjax.intervals(waves).covered > 0.95


@pytest.mark.parametrize("size", [0.3, 2])
def test_the_beats_before_and_after_fibrillation_are_marked(size):
    spans = (30, 25), (30, 10), (0, 22), (14, 6)  # its middle, and the seconds to each side
    rows = [np.where(np.abs(TIME - at) < half, size * FIBRILLATION, CALM) for at, half in spans]
    for (at, half), waves in zip(spans, delineated(*rows), strict=True):
        clear = TIMES[np.abs(TIMES - at) > half + 0.7]
        marked = waves.r[np.isfinite(waves.r)] / FS
        assert np.abs(clear[:, None] - marked).min(-1, initial=np.inf).max() < 0.05


def test_delineate_warns_of_each_signal_whose_marks_leave_much_out():
    rows = CALM, np.where(TIME < 10, CALM, FIBRILLATION), TIME % 0.9, 0 * CALM
    with pytest.warns(ecgjax.SignalWarning) as told:
        found = ecgjax.intervals(ecgjax.delineate(np.array(rows), FS))
    expected = "[1] has marked beats for less than half", "[2] has fewer than four", "[3] is flat"
    assert [x in str(warning.message) for x, warning in zip(expected, told, strict=True)] == [1] * 3
    assert {warning.filename for warning in told} == {__file__}
    np.testing.assert_allclose(found.covered, [1, 0.35, 0, 0], atol=0.05)
    assert np.isnan(found.qt[2]) and np.isnan(found.heart_rate[2])


def test_the_median_beat_is_the_usual_one_without_its_noise():
    rows = [signals.with_noise(BIGEMINY, 12), 1000 * CALM, NOISE, np.where(TIME > 2, np.nan, CALM)]
    with pytest.warns(ecgjax.SignalWarning):
        beat = ecgjax.median_beat(np.array(rows).T, FS, axis=0)
    assert beat.signal.shape == (beat.seconds.size, 4) and 0 in beat.seconds
    own = (beat.seconds > -0.3) & (beat.seconds < 0.4)  # before the next beat starts
    seconds, found = beat.seconds[own], np.asarray(beat.signal)[own]
    drawn = sum(h * np.exp(-0.5 * ((seconds - at) / w) ** 2) for h, at, w in signals.WAVES)
    assert np.std(found[:, 0] - drawn) < 0.025 and np.std(found[:, 1] / 1000 - drawn) < 0.025
    assert np.isnan(found[:, 2:]).all()


@pytest.mark.slow
def test_the_median_beat_under_jit_and_vmap(noisy):
    traced = jit(jax.vmap(lambda row: ecgjax.median_beat(row, FS)))(noisy)
    plain = ecgjax.median_beat(noisy, FS)
    np.testing.assert_array_equal(traced.seconds, plain.seconds)
    np.testing.assert_allclose(traced.signal, plain.signal, atol=0.01)
    assert np.isfinite(plain.signal).all()


def test_real_ventricular_beats_are_odd(data):
    assert abnormal.ventricular_f1(abnormal.unfitted_minutes({"106", "119", "208"})) > 94
