"""Derived leads, and leads that are there for a part of the time."""

import jax
import numpy as np
import pytest
import wfdb
from scipy.signal import butter, resample_poly, sosfiltfilt

import ecgjax
from ecgjax.conditioning import derived
from tests import signals
from tests.signals import FS

pytestmark = [
    pytest.mark.xdist_group("leads"),
    pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning"),
]
RNG, TIMES = np.random.default_rng(0), signals.beat_times(10)
# The frontal leads in Cabrera's order, from I and II
FRONTAL = np.array([[1, -0.5], [1, 0], [0.5, 0.5], [0, 1], [-0.5, 1], [-1, 1]])
EIGHT = np.stack(
    [
        signals.drawn(
            seconds=10, waves=[(h * RNG.uniform(0.3, 1.5), *w) for h, *w in signals.WAVES]
        )
        for _ in range(8)
    ]
)


def twelve(eight):
    return np.r_[eight[2:], FRONTAL @ eight[:2]]


def found(leads, fs=FS):
    return jax.jit(derived.find, static_argnums=1)(leads, fs)


def test_derived_leads_are_found_in_any_order_gain_and_offset_and_through_rounding():
    leads = np.round(twelve(signals.with_noise(EIGHT, 15)), 3)
    order, gains = RNG.permutation(12), 10 ** RNG.uniform(-3, 3, (12, 1))
    is_derived = found((gains * (leads + 5))[order]).is_derived
    assert is_derived.sum() == 4 and order[is_derived].min() >= 6
    assert not found(signals.with_noise(twelve(EIGHT), 25)).is_derived.any()
    leads[6:11, 300:500] = np.nan
    assert not found(leads).is_derived[11]


@pytest.mark.parametrize(
    ("reach", "quiet"), [((1, 1), 11), ((1, 0), 9), ((0, 1), 7)], ids=["RA", "LA", "LL"]
)
def test_the_pair_includes_the_lead_that_a_noisy_limb_electrode_does_not_reach(reach, quiet):
    """`reach` is that electrode's weight in I and II."""
    eight = signals.with_noise(EIGHT, 40)
    eight[:2] += np.outer(reach, signals.with_noise(EIGHT[0], 15) - EIGHT[0])
    assert quiet in found(twelve(eight)).pair.tolist()


@pytest.mark.parametrize("start", [0, 9 * FS])
def test_a_calibration_pulse_hides_no_derived_lead(start):
    leads, pulse = twelve(signals.with_noise(EIGHT, 15)), np.repeat([0.0, 1, 0], FS // 5)
    leads[:, start : start + pulse.size] = pulse
    gains = 10 ** np.linspace(-1, 1, 12)[:, None]
    assert found(gains * leads).is_derived.sum() == 4
    leads[:, start : start + pulse.size] = np.convolve(pulse, np.ones(5) / 5, "same")
    assert found(leads).is_derived.sum() == 4


def test_a_lead_with_a_brief_gap_of_its_own_is_derived_and_never_one_of_the_pair():
    leads = twelve(signals.with_noise(EIGHT, 15))
    leads[7, -3:] = np.nan
    is_derived = found(leads).is_derived
    assert is_derived[7] and is_derived.sum() == 4


@pytest.mark.parametrize("method", ["auto", "eks", "lms"])
def test_a_derived_lead_is_still_derived_afterwards_and_is_denoised(method):
    noisy = twelve(signals.with_noise(EIGHT, 5) + np.linspace(0, 2, 10 * FS))
    result = ecgjax.analyze(noisy, FS, method, lead_axis=0)
    for waves in map(np.asarray, (result.signal, result.baseline)):
        np.testing.assert_allclose(waves[6:], FRONTAL @ waves[[7, 9]], atol=1e-3)
    assert np.all(result.std > 0)
    assert np.std(result.signal - twelve(EIGHT)) < 0.6 * np.std(
        signals.with_noise(EIGHT, 5) - EIGHT
    )


@pytest.mark.parametrize("method", ["auto", "eks", "beat-kf"])
def test_a_record_comes_out_alike_whether_its_neighbours_have_derived_leads_or_not(method):
    record = twelve(signals.with_noise(EIGHT, 5)) + RNG.normal(size=(12, 1))
    record[11, 900:920] = np.nan
    unrelated = signals.with_noise(twelve(EIGHT), 5)
    assert found(record).is_derived.sum() == 4 and not found(unrelated).is_derived.any()
    among, beside = (
        ecgjax.analyze(np.stack([record, record, other])[::-1], FS, method, lead_axis=1)
        for other in (record, unrelated)
    )
    for ours, theirs in zip(among, beside, strict=True):
        np.testing.assert_allclose(ours[1], theirs[1], atol=2e-3)
    assert np.isnan(among.std[1]).sum() == np.isnan(among.signal[1]).sum() == 20


def test_what_a_derived_lead_alone_holds_is_not_erased():
    leads = twelve(signals.with_noise(EIGHT, 10))
    marked = leads.copy()
    marked[6:, 600] += 0.03 * np.array([1, 0, 0, 0, 0, 0])
    assert found(marked).is_derived.sum() == 4
    output = np.asarray(ecgjax.denoise(marked, FS, lead_axis=0))
    assert output[6, 600] - FRONTAL[0] @ output[[7, 9], 600] == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("columns", [2, 4])
def test_leads_from_paper_have_every_beat(columns):
    shown = np.arange(10 * FS) * columns // (10 * FS) == np.arange(12)[:, None] * columns // 12
    leads = np.where(shown, signals.with_noise(twelve(EIGHT), 20), np.nan)
    peaks = np.asarray(ecgjax.analyze(leads, FS, lead_axis=0).peaks)
    np.testing.assert_allclose(peaks[peaks >= 0] / FS, TIMES, atol=0.03)


def test_a_lead_that_is_near_a_sum_is_derived_only_if_rounding_explains_the_rest():
    leads = FRONTAL[1::2] @ signals.with_noise(EIGHT[:2], 5)
    assert found(0.03 * np.round(leads / 0.03)).is_derived.sum() == 1
    leads[2] += RNG.normal(0, 0.015, 10 * FS)  # as far off as that rounding put it
    assert not found(np.round(leads, 3)).is_derived.any()


@pytest.mark.parametrize(("fs", "mains"), [(360, 60), (200, 50), (500, 62.5)])
def test_hum_that_divides_the_rate_is_seen(fs, mains):
    """The same hum in all three does not cancel in III = II − I."""
    leads = FRONTAL[1::2] @ resample_poly(signals.with_noise(EIGHT[:2], 25), fs, FS, axis=1)
    hum = 0.05 * np.sin(2 * np.pi * mains * np.arange(10 * fs) / fs)
    assert found(leads, fs).is_derived.sum() == 1
    assert not found(leads + hum, fs).is_derived.any()


def test_the_noise_of_one_limb_electrode_goes_further_with_the_leads_together():
    dipole = np.stack([signals.drawn(seconds=10, waves=[wave]) for wave in signals.WAVES])
    clean = twelve(np.random.default_rng(0).normal(0.5, 0.7, (8, 5)) @ dipole)
    right_arm = twelve(np.r_[-1, -1, [-1 / 3] * 6][:, None])
    noisy = (
        clean + right_arm * signals.with_noise(clean[0], 0, correlation=0.8) - right_arm * clean[0]
    )
    apart, together = (ecgjax.denoise(noisy, FS, lead_axis=x) for x in (None, 0))
    assert np.var(together - clean, -1).sum() < 0.8 * np.var(apart - clean, -1).sum()


def test_a_noisy_lead_of_a_resting_ecg_is_cleaned_as_well_with_the_others_as_alone(data):
    record = wfdb.rdrecord(data / "as-saved" / "E07500")
    leads, highpass = record.p_signal.T, butter(4, 20, "highpass", fs=record.fs, output="sos")
    together = ecgjax.analyze(leads, record.fs, lead_axis=0)
    peaks = together.peaks[together.peaks >= 0]
    between = np.abs(np.arange(leads.shape[1])[:, None] - peaks).min(-1) > 0.1 * record.fs
    outputs = leads, together.signal, ecgjax.denoise(leads, record.fs)
    before, left, alone = (sosfiltfilt(highpass, x)[:, between].std(-1) for x in outputs)
    assert left[1] < before[1] / 3 and np.all(left < 1.5 * alone + 0.001)
