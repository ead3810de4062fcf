import jax
import numpy as np
import pytest
import wfdb
from scipy.signal import resample_poly

import ecgjax
from benchmarks import unseen
from tests import signals
from tests.once import jit
from tests.signals import FS, LENGTH

pytestmark = pytest.mark.xdist_group("bank")
TIME, CLEAN = np.arange(LENGTH) / FS, signals.with_noise(signals.drawn(), 30)


def judged(*rows):
    """As one batch, to share its compiled program with the other tests."""
    return np.asarray(ecgjax.quality(np.stack([*rows] * 3), FS))[: len(rows)]


def test_it_falls_as_the_noise_rises_in_any_unit():
    noisy = [signals.with_noise(CLEAN, snr, correlation=0.8) for snr in (25, 6, 0, -8)]
    trust = judged(*noisy)
    assert trust.shape == (4, LENGTH) and trust.min() >= 0 and trust.max() <= 1
    means = trust.mean(-1)
    assert np.all(np.diff(means) < 0) and means[0] > 0.9 and means[-1] < 0.3
    np.testing.assert_allclose(judged(*(1e3 * x - 77 for x in noisy)), trust, atol=0.02)


def test_a_burst_is_distrusted_where_it_is():
    burst = np.where(np.abs(TIME - 15) < 2, signals.with_noise(CLEAN, -12), CLEAN)
    (trust,) = judged(burst)
    assert trust[np.abs(TIME - 15) < 1.5].max() < 0.5 < trust[np.abs(TIME - 15) > 3].min()


def test_it_is_zero_where_the_lead_is_missing_flat_at_its_rail_or_jolted():
    part = np.abs(TIME - 10) < 0.7
    brief = np.abs(TIME - 10) < 0.1
    rows = [
        np.where(w, x, CLEAN)
        for w, x in ((part, np.nan), (part, 0.1), (brief, 3), (brief, 900 + TIME))
    ]
    for trust, where in zip(judged(*rows), (part, part, brief, brief), strict=True):
        assert not trust[where].any() and trust[np.abs(TIME - 10) > 4].mean() > 0.85
    assert not judged(np.ones(LENGTH), np.full(LENGTH, np.nan)).any()


@pytest.mark.parametrize("correlation", [0, 0.7, 0.97])
def test_noise_without_a_heart_is_not_trusted(correlation):
    assert judged(signals.with_noise(CLEAN, 0, correlation=correlation) - CLEAN).mean() < 0.2


def test_a_test_wave_is_no_heart():
    hiss = 0.01 * np.random.default_rng(0).standard_normal(LENGTH)
    waves = [(TIME * hertz % 1 < duty) + hiss for hertz, duty in ((1, 0.1), (2, 0.5), (0.8, 0.3))]
    assert np.mean(judged(*waves) >= 0.5, -1).max() < 0.1


def test_a_counter_or_a_sawtooth_has_no_heart_and_a_drowned_heart_has_one():
    count, hiss = np.arange(LENGTH), np.random.default_rng(0).normal(0, 0.004, LENGTH)
    assert judged(count % 256, count % 100, TIME % 1.3 + hiss, hiss - TIME % 0.7).max() <= 0.01
    drowned = judged(*(signals.with_noise(CLEAN, -6, seed) for seed in range(4)))
    assert drowned.max(-1).min() > 0.01 and drowned.mean() < 0.5


def test_a_train_of_spikes_that_hides_the_beats_is_not_trusted():
    trains = [np.gradient(1.0 * (np.arange(LENGTH) % every == 0)) for every in (9, 21, 37)]
    assert np.mean(judged(*(CLEAN + 10 * train for train in trains)) >= 0.5, -1).max() < 0.1


def test_a_clipped_wave_is_distrusted_and_the_rest_is_not():
    cut = CLEAN > 0.6
    for trust in judged(np.minimum(CLEAN, 0.6), np.maximum(-CLEAN, -0.6)):
        assert not trust[cut].any() and np.median(trust) > 0.8
    assert judged(np.round(CLEAN * 40))[0].min() > 0.5  # coarse steps are no rail


def test_real_ectopic_beats_are_no_fault_of_the_recording(clean):
    assert np.median(judged(*clean).mean(-1)) > 0.85


def test_nor_is_a_regular_rhythm_without_p_waves():
    rows = [
        signals.drawn(np.arange(0.5, 29.5, rr), waves=signals.WAVES[1:]) for rr in (0.7, 1, 1.4)
    ]
    assert judged(*signals.with_noise(np.array(rows), 50)).mean(-1).min() > 0.85


def test_nor_is_a_tachycardia():
    rows = [signals.with_noise(signals.racing(rate)[0], 30) for rate in (130, 170, 210, 250)]
    assert judged(*rows).mean(-1).min() > 0.85


def test_a_lead_that_is_off_borrows_no_trust_from_its_neighbours():
    leads = np.stack([CLEAN, signals.with_noise(CLEAN, 0) - CLEAN], -1)
    good, off = np.asarray(ecgjax.quality(leads, FS, axis=0, lead_axis=1)).mean(0)
    assert good > 0.85 and off < 0.2


def test_under_jit_and_vmap(noisy):
    traced = jit(jax.vmap(lambda row: ecgjax.quality(row, FS)))(noisy)
    np.testing.assert_allclose(traced, ecgjax.quality(noisy, FS), atol=0.01)


def test_atrial_fibrillation_of_unseen_subjects_is_trusted(data):
    fs, clean, _ = unseen.waves()["atrial"]
    assert ecgjax.quality(clean, fs).mean() > 0.85


def test_a_calibration_wave_is_distrusted_and_the_heart_after_it_is_not():
    time = np.arange(CLEAN.size) / FS
    pulses = [time % period < width for period, width in ((1, 0.2), (1, 0.1), (0.8, 0.3))]
    rows = signals.with_noise(np.float32(pulses), 40)
    *alone, leading = judged(*rows, np.where(time < 10, rows[0], CLEAN))
    assert np.max(alone) < 0.5
    assert leading[time < 10].max() < 0.5 < np.median(leading[time > 12])


def test_it_is_low_where_electrode_motion_makes_the_default_erase_a_beat(data):
    clean, beats = signals.drawn(), np.round(signals.beat_times() * FS).astype(int)[1:-1]
    motion = wfdb.rdsamp(data / "nstdb" / "em", sampfrom=330_000)[0].T
    motion = resample_poly(motion - motion.mean(), FS, 360, axis=-1)[:, : 24 * clean.size]
    noisy = clean + 0.65 * motion.reshape(48, -1) / motion.std()
    around = beats[:, None] + np.arange(-7, 8)
    output = np.asarray(ecgjax.denoise(noisy, FS))
    erased = np.ptp(output[:, around], axis=-1) < np.ptp(clean[around], axis=-1) / 2
    trusted = np.asarray(ecgjax.quality(noisy, FS))[:, beats] >= 0.5
    assert erased.sum() >= 3 and trusted.mean() > 0.1
    assert trusted[erased].mean() <= 0.1
