"""What the default method must not do to a heartbeat."""

import jax
import numpy as np
import pytest

import ecgjax
from benchmarks import accuracy, common, recordings, unseen
from ecgjax import evaluation, learned
from ecgjax.conditioning import bands
from ecgjax.conditioning.grid import Grid
from ecgjax.evaluation.sources import without_wander
from ecgjax.learned import gains
from tests import signals
from tests.once import jit
from tests.signals import FS, LENGTH, gain_db

TIMES = signals.beat_times()
TIME = np.arange(LENGTH) / FS
VENTRICULAR = ((-1.3, 0.0, 0.035), (0.6, 0.25, 0.07))


def at(times):
    return np.round(np.asarray(times) * FS).astype(int)


def denoised(*rows):
    """As one batch, to share its compiled program with the other tests."""
    return np.asarray(ecgjax.denoise(np.stack([*rows, *rows, *rows]), FS))[: len(rows)]


def test_auto_is_bank():
    assert ecgjax.default_params().method == "bank"


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_a_pause_stays_empty_and_a_dropped_beat_dropped(correlation):
    missing = (np.abs(TIMES - 11) < 3) | (np.arange(TIMES.size) == 28)
    clean = signals.drawn(TIMES[~missing])
    (output,) = denoised(signals.with_noise(clean, 5, correlation=correlation))
    assert np.ptp(output[at(TIMES[missing])[:, None] + np.arange(-8, 8)], axis=1).max() < 0.2
    assert output[at(TIMES[~missing])].min() > 0.7


def test_a_lone_ventricular_beat_keeps_its_shape():
    ectopic = signals.drawn([TIMES[15] - 0.2], waves=VENTRICULAR)
    clean = signals.drawn(np.delete(TIMES, 15)) + ectopic
    noisy, near = signals.with_noise(clean, 10), np.abs(TIME - TIMES[15] + 0.1) < 0.25
    assert gain_db(clean[near], noisy[near], denoised(noisy)[0][near]) > 3


@pytest.mark.parametrize("rate", [160, 200, 240])
def test_a_tachycardia_keeps_every_beat(rate):
    clean, times = signals.racing(rate)
    noisy = signals.with_noise(clean, 5, correlation=0.5)
    (output,) = denoised(noisy)
    assert np.min(output[at(times)] / clean[at(times)]) > 0.5 and gain_db(clean, noisy, output) > 5


def test_a_ventricular_beat_that_is_cut_short_is_seldom_erased(data):
    erased = (accuracy.kept_when_cut_short() < 0.5).mean()
    assert erased.xs("clean", level=1).max() < 0.01


def test_white_noise_on_a_steady_heart_is_not_kept_as_a_sign():
    clean = np.stack([signals.drawn()] * 4)
    noisy = signals.with_noise(clean, 5)
    assert gain_db(clean, noisy, ecgjax.denoise(noisy, FS)).mean() > 12


def test_flutter_waves_are_signal():
    flutter = 0.12 * np.sin(2 * np.pi * 4.63 * TIME) + 0.04 * np.sin(2 * np.pi * 9.26 * TIME)
    (output,) = denoised(signals.with_noise(signals.drawn() + flutter, 20))
    assert (output - signals.drawn()) @ flutter / (flutter @ flutter) > 0.7


def test_clean_real_ecg_passes_almost_untouched(clean):
    result = ecgjax.analyze(clean, FS)
    # Parts of this record have muscle noise of their own, which is to go.
    hiss = np.median(np.abs(np.diff(clean.reshape(-1, 2 * FS), 2)), -1)
    quiet = hiss < np.median(hiss)
    before, after = (x.reshape(-1, 2 * FS)[quiet] for x in (clean, result.signal + result.baseline))
    assert np.median(gain_db(before, 2 * before, after)) > 30
    for before, after, peaks, calm in zip(
        clean - result.baseline, result.signal, result.peaks, quiet.reshape(4, -1), strict=True
    ):
        peaks = np.asarray(peaks[(peaks > 20) & (peaks < LENGTH - 20)])
        change = np.asarray(after - before)
        assert np.median(np.abs(change[peaks] / before[peaks])) < 0.03
        # The ST level: sample by sample where it is quiet, and over 40 ms through the noise too.
        assert np.median(np.abs(change[peaks[calm[peaks // (2 * FS)]] + 14])) < 0.015
        assert np.median(np.abs(change[peaks[:, None] + np.arange(12, 17)].mean(-1))) < 0.015


def test_t_wave_alternans_survives():
    swing = signals.drawn(TIMES[::2], waves=[(0.05, 0.26, 0.045)])
    (output,) = denoised(signals.with_noise(signals.drawn() + swing, 35))
    t_waves = output[at(TIMES + 0.26)[:-1]]
    assert t_waves[::2].mean() - t_waves[1::2].mean() > 0.8 * 0.05


@pytest.mark.parametrize("hertz", [49.6, 60.2])
def test_drifting_mains_goes_without_ringing(hertz):
    clean = signals.drawn()
    hum = 0.3 * (1 + TIME / 100) * np.sin(2 * np.pi * (hertz * TIME + 0.002 * TIME**2))
    output, without = denoised(clean + hum, clean)
    assert np.abs(output - without)[FS:-FS].max() < 0.03


@pytest.mark.parametrize("hertz", [16.7, 23.1, 41.9])
def test_any_lone_tone_goes(hertz):
    clean = signals.drawn()
    noisy = clean + 0.3 * np.sin(2 * np.pi * hertz * TIME)
    assert gain_db(clean, noisy, denoised(noisy)[0]) > 22


def test_with_every_gain_at_one_the_update_is_the_identity_and_at_zero_the_template():
    """So nothing is drawn: the network can only choose between the two."""
    grid, rng = Grid(10 * FS, FS), np.random.default_rng(0)
    measured, template = np.fft.rfft(rng.standard_normal((2, grid.core))).astype(np.complex64)
    template *= grid.core_hertz < 45
    network = jax.tree.map(np.zeros_like, learned.shipped("bank")["gains"])
    clues = np.zeros((14, grid.core // 4), np.float32)
    upper, detail = bands.upper_band(measured, grid), np.zeros(grid.length, np.float32)

    @jit
    def update(params):
        parts = gains.parts(measured, template, upper, detail, clues, grid)
        return gains.update(params, network, parts, grid).signal(grid)

    for odds, expected in ((1e9, measured), (1e-9, template)):
        output = update(gains.Params("bank", odds, odds, odds, trust=4.0))  # 1.25 · 4/5 = 1
        np.testing.assert_allclose(output, np.fft.irfft(expected)[: grid.length], atol=1e-4)


@pytest.mark.xdist_group("bank")
@pytest.mark.parametrize(("kind", "least"), [("atrial", 0.8), ("blocked P", 0.8), ("VF", 0.9)])
def test_waves_that_no_beat_carries_are_kept_in_unseen_subjects(data, kind, least):
    assert unseen.share_kept(ecgjax.denoise, kind) > 0.97
    assert unseen.share_kept(ecgjax.denoise, kind, snr=10) > least


@pytest.mark.xdist_group("bank")
@pytest.mark.parametrize("name", unseen.SMALL_FEATURES)
def test_small_features_are_kept_in_unseen_subjects(data, name):
    assert unseen.feature_kept(ecgjax.denoise, name, "muscle") > 0.7
    assert unseen.feature_kept(ecgjax.denoise, name, "ma") > 0.8


@pytest.mark.xdist_group("bank")
@pytest.mark.parametrize("family", unseen.FAMILIES)
def test_noise_that_it_was_not_fitted_to_goes_too(data, family):
    assert unseen.gain(ecgjax.denoise, family) > 7


def test_no_mains_is_found_where_there_is_none(noisy):
    assert not np.any(ecgjax.fit(noisy, FS)._rows.fitted.interference)


@pytest.mark.xdist_group("holter")
@pytest.mark.parametrize("snr", [0, 15])
@pytest.mark.parametrize("kind", ["white", "ma", "em"])
def test_the_95_per_cent_band_is_honest(data, kind, snr):
    """Never too narrow for normal or arrhythmic subjects, and not too wide for both together."""
    shares = [*accuracy.inside_band(kind, snr).values()]
    assert min(shares) >= 90 and np.mean(shares) <= 98


def test_a_gap_is_not_taken_for_a_pause():
    clean = np.stack([signals.drawn()] * 16)
    noisy = signals.with_noise(clean, 5)
    gappy = np.where(np.arange(clean.shape[1]) // 300 == 5, np.nan, noisy)
    whole, output = (ecgjax.denoise(x, FS) + 0 * gappy for x in (noisy, gappy))
    assert np.mean(gain_db(clean, gappy, whole) - gain_db(clean, gappy, output)) < 0.6


def test_twelve_leads_do_better_together(data):
    clean = without_wander(np.array([record.leads for record in recordings.records("ludb")]), 500)
    added = evaluation.excerpts(common.KEY, common.recorded_noise(500)["ma"], clean.shape)
    noisy = np.asarray(evaluation.mix(clean, added, 0))
    apart = gain_db(clean, noisy, ecgjax.denoise(noisy, 500)).mean()
    assert gain_db(clean, noisy, ecgjax.denoise(noisy, 500, lead_axis=1)).mean() > apart + 1
