"""Jolts, glitches, spikes and changes of gain spoil only themselves, and no rhythm is flattened."""

import numpy as np
import pytest

import ecgjax
from ecgjax import Status
from ecgjax.methods import METHODS
from tests import signals
from tests.signals import FS, LENGTH

pytestmark = pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning")
TIMES, TIME = signals.beat_times(), np.arange(LENGTH) / FS
QUIET = signals.with_noise(signals.drawn(), 25)
FAST = 500  # Hz, at which a pacing spike is narrower than a QRS


def assert_finds(times, samples, fs=FS):
    np.testing.assert_allclose(ecgjax.detect_peaks(samples, fs) / fs, times, atol=0.03)


def each_on_its_worker(names):
    return [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]


@pytest.mark.parametrize("method", each_on_its_worker(METHODS))
def test_a_jolt_or_a_jump_of_any_size_spoils_only_its_own_seconds(method):
    spans = [(0, 0.4), (12, 12.7), (12, 14), (12, 30), (29.6, 30)]
    cases = [(span, size) for span in spans for size in (-40, 3e3, 1e7)]
    jolted = np.array([np.where((a <= TIME) & (b > TIME), size, QUIET) for (a, b), size in cases])
    jolted[9:11, 12 * FS :] += QUIET[12 * FS :]  # the heart goes on, at another level
    output, calm = (np.asarray(ecgjax.denoise(x, FS, method)) for x in (jolted, [QUIET] * 3))
    assert np.isfinite(output).all()
    for row, ((start, stop), size) in zip(output, cases, strict=True):
        stop = start if stop - start > 10 and size < 1e7 else stop
        away = (start - 3 > TIME) | (stop + 3 < TIME)
        error, usual = (np.std((x - signals.drawn())[away]) for x in (row, calm[0]))
        assert error < usual + 0.1 * QUIET.std(), (start, stop, size)


def test_lone_beats_far_above_a_quiet_line_are_found_and_kept():
    lone = signals.with_noise(signals.drawn(TIMES[[9, 24]]), 15)
    assert_finds(TIMES[[9, 24]], lone)
    assert np.std(ecgjax.denoise(lone, FS) - lone) < 0.3 * lone.std()


def test_a_jolt_passes_as_measured_and_its_band_says_so():
    jolted = np.where(np.abs(TIME - 9) < 0.2, 500, QUIET)
    result = ecgjax.analyze(jolted, FS)
    assert result.signal[9 * FS] == pytest.approx(500, rel=0.01) and result.std[9 * FS] > 400


@pytest.mark.parametrize("factor", [0.04, 25])
@pytest.mark.parametrize("second", [7.5, 20.6])
def test_beats_are_found_and_kept_on_both_sides_of_a_change_of_gain(factor, second):
    changed = QUIET * np.where(second < TIME, factor, 1)
    assert_finds(TIMES, changed)
    peaks = np.round(TIMES[np.abs(TIMES - second) > 2] * FS).astype(int)
    heights = [x[peaks] - x[peaks + 4] for x in (np.asarray(ecgjax.denoise(changed, FS)), changed)]
    np.testing.assert_allclose(*heights, rtol=0.2)


def test_a_qrs_a_third_as_tall_as_a_peaked_t_wave_is_the_beat():
    waves = [*signals.WAVES[:-1], (3.3, 0.27, 0.03)]
    assert_finds(TIMES, signals.with_noise(signals.drawn(waves=waves), 25))


@pytest.mark.parametrize("size", [-4, 30, 3e4])
@pytest.mark.parametrize("fs", [FS, FAST])
def test_glitches_are_no_beats(fs, size):
    glitchy = signals.with_noise(signals.drawn(fs=fs, seconds=10), 25)
    glitchy[np.random.default_rng(0).integers(glitchy.size, size=15)] = size
    assert_finds(signals.beat_times(10), glitchy, fs)


@pytest.mark.parametrize("early", [0.2, 0.045], ids=["atrial", "ventricular"])
def test_a_pacing_spike_is_kept_and_is_no_beat(early):
    times = signals.beat_times(10)
    paced = signals.drawn(fs=FAST, seconds=10, waves=[*signals.WAVES, (-3, -early, 0.0015)])
    noisy = signals.with_noise(paced, 20)
    assert_finds(times, noisy, FAST)
    spikes = np.round((times - early) * FAST).astype(int)
    assert np.median(ecgjax.denoise(noisy, FAST)[spikes] / paced[spikes]) > 0.85


def test_a_mouse_without_heart_rate_is_kept_and_the_option_is_named():
    times = signals.beat_times(90)
    mouse = signals.with_noise(signals.drawn(times, FAST / 9, 90), 30)
    with pytest.warns(ecgjax.SignalWarning, match="heart_rate"):
        output = np.asarray(ecgjax.denoise(mouse, FAST))
    assert output @ mouse / (mouse @ mouse) > 0.85


def leaving_the_model():
    """From 14 to 22 s: flutter, a ventricular tachycardia, and P waves alone."""
    inside, during = np.abs(TIME - 18) < 4, np.abs(TIMES - 18) < 4
    around = signals.drawn(TIMES[~during])
    flutter = 0.4 * np.sin(2 * np.pi * (4.6 * TIME + 0.2 * np.sin(TIME))) * inside
    run = signals.drawn(np.arange(14.2, 21.8, 0.38), waves=((-1.2, 0, 0.03), (0.5, 0.17, 0.05)))
    p_waves = signals.drawn(TIMES[during], waves=signals.WAVES[:1])
    return signals.with_noise(around + np.array([flutter, run, p_waves]), 25)


@pytest.mark.parametrize("method", each_on_its_worker(n for n in METHODS if n != "gaussians"))
def test_what_is_unlike_the_mean_beat_is_kept_and_the_status_says_so(method):
    samples, middle = leaving_the_model(), slice(15 * FS, 21 * FS)
    result = ecgjax.analyze(samples, FS, method)
    for output, row in zip(result.signal, samples - result.baseline, strict=True):
        assert np.polyfit(row[middle], output[middle], 1)[0] > 0.8
    assert method == "bank" or np.all(result.status == Status.PARTLY_BEATLESS)


@pytest.mark.xdist_group("eks")
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_noise_alone_does_not_count_as_leaving_the_model(correlation):
    noisy = signals.with_noise(np.stack([signals.drawn()] * 16), -3, correlation=correlation)
    assert np.all(ecgjax.fit(noisy, FS, "eks").status == Status.OK)


@pytest.mark.parametrize("hertz", [16.7, 33.3, 50, 60])
def test_hum_far_louder_than_the_heart_costs_no_beat(hertz):
    hum = np.sin(2 * np.pi * hertz * TIME) + 0.3 * np.sin(2 * np.pi * 3 * 16.7 * TIME + 1)
    assert_finds(TIMES, QUIET + 20 * QUIET.std() * hum)


@pytest.mark.parametrize("depths", [(0.4, 2.0), (2.0, 0.4)])
def test_the_mark_stays_on_its_wave_while_s_grows_past_r(depths):
    times = signals.beat_times(140)
    s_waves = signals.drawn(times, seconds=140, waves=[(-1, 0.04, 0.011)])
    samples = signals.drawn(times, seconds=140) + np.linspace(*depths, s_waves.size) * s_waves
    samples = signals.with_noise(samples, 25)
    model = ecgjax.fit(samples, FS, "lms")
    for peaks in (ecgjax.detect_peaks(samples, FS), model.peaks[model.peaks >= 0]):
        assert np.ptp(peaks / FS - times) < 0.02


@pytest.mark.parametrize("method", each_on_its_worker(["bank", "eks"]))
def test_padding_with_zeros_stays_zero_and_changes_nothing(method, to_the_bit):
    real = np.stack([TIME < 21, TIME > 0.2, (TIME > 4) & (TIME < 26)])
    zeros, nans = (np.where(real, QUIET + 0.7, fill) for fill in (0, np.nan))
    result, expected = (ecgjax.analyze(x, FS, method) for x in (zeros, nans))
    for ours, with_nan in zip(result[:3], expected[:3], strict=True):
        np.testing.assert_array_equal(ours, np.where(real, with_nan, 0))
    assert not result.status.any()
    np.testing.assert_array_equal(ecgjax.apply(ecgjax.fit(zeros, FS, method), zeros), result.signal)


def test_zeros_are_no_padding_inside_a_signal_for_a_moment_or_throughout():
    rows = np.stack([QUIET + 0.7] * 2 + [0 * QUIET])
    rows[0, 1000:1100] = rows[1, -2:] = 0
    result = ecgjax.analyze(rows, FS, "lms")
    assert np.all(result.baseline[:2] != 0) and result.status[2] == Status.FLAT
