"""The clinical metrics measure distortions of a known size, and the baselines filter as stated."""

import numpy as np
import pytest
from scipy import signal

import ecgjax
from ecgjax import evaluation
from ecgjax.evaluation.clinical import MAX_QT_ERROR, NAMES
from tests import signals
from tests.signals import FS, LENGTH

pytestmark = pytest.mark.xdist_group("waves")
P, Q, R, S, T = signals.WAVES
TIMES = np.round(signals.beat_times()[:-1] * FS) / FS
SIZES = np.array([1, -2, 0.5, 1])[:, None]
CLEAN = SIZES * signals.drawn(TIMES)


def scores(outputs, clean=CLEAN, **options):
    methods = {name: lambda x, fs, y=y: y for name, y in outputs.items()}
    cases = {"noises": ["white"], "snrs": [0], "metrics": NAMES} | options
    return evaluation.sweep(0, clean, FS, methods=methods, **cases).set_index("method")


def made_of(*waves, times=TIMES):
    return SIZES * signals.drawn(times, waves=waves)


@pytest.fixture(scope="module")
def table():
    st_elevation = [(0.08, at, 0.02) for at in (0.065, 0.1, 0.135, 0.17)]
    return scores(
        {
            "offset": CLEAN + 7,
            "shrunk": 0.7 * CLEAN,
            "lifted": CLEAN + made_of(*st_elevation),
            "later T": made_of(P, Q, R, S, (T[0], T[1] + 0.03, T[2])),
            "no T": made_of(P, Q, R, S),
            "delayed": np.roll(CLEAN, 2, -1),
            "erased": CLEAN - made_of(Q, R, S, times=TIMES[[4, 9]]),
            "drawn": CLEAN + made_of(*signals.VENTRICULAR[:2], times=TIMES[[3, 8, 20]] + 0.45),
            "zero": 0 * CLEAN,
        }
    )


def test_errors_of_amplitude_are_in_the_signal_s_units(table):
    sizes = np.abs(SIZES[:, 0])
    np.testing.assert_allclose(table.loc["offset", [*NAMES]], 0, atol=2e-3)
    np.testing.assert_allclose(table.r_error["shrunk"] / sizes, 0.3 * R[0], rtol=0.02)
    np.testing.assert_allclose(table.t_error["shrunk"] / sizes, 0.3 * T[0], rtol=0.04)
    np.testing.assert_allclose(table.st_error["lifted"] / sizes, 0.115, atol=0.01)
    assert table.r_error["lifted"].max() < 0.002


def test_the_end_of_t_follows_a_shift_and_not_a_change_of_size(table):
    np.testing.assert_allclose(table.qt_error["later T"], 30, atol=2)
    assert table.qt_error["shrunk"].max() < 0.1
    assert (table.qt_error[["no T", "zero"]] == MAX_QT_ERROR).all()


def test_only_erased_and_invented_beats_are_counted(table):
    counts = table.groupby("method")[["beats_erased", "beats_drawn"]].agg(set)
    expected = {"erased": [{2}, {0}], "drawn": [{0}, {3}], "zero": [{TIMES.size}, {0}]}
    for method, row in counts.iterrows():
        assert [*row] == expected.get(method, [{0}, {0}]), method


def test_samples_and_beats_that_the_reference_lacks_are_not_scored():
    clean = CLEAN.copy()
    clean[0, LENGTH // 2 :], clean[1, LENGTH // 2 :] = 0, np.nan
    clean[2] = np.random.default_rng(0).standard_normal(LENGTH)
    found = scores({"same": np.where(np.isnan(clean) | (clean == 0), CLEAN, clean)}, clean)
    np.testing.assert_allclose(found[[*NAMES]], np.c_[[0, 0, np.nan, 0]] * np.ones(6), atol=1e-3)


def test_a_beat_counts_once_however_many_leads_lose_it():
    def by_lead(clean, noisy, denoised, fs):
        return np.abs(denoised - clean).max(-1)

    erased = CLEAN - made_of(Q, R, S, times=TIMES[[4]])
    found = scores({"m": erased[None]}, CLEAN[None], lead_axis=1, metrics=["beats_erased", by_lead])
    assert found.beats_erased["m"] == 1
    assert found.by_lead["m"] == pytest.approx(R[0] * np.abs(SIZES).mean(), rel=0.01)


def noise(clean, noisy, denoised, fs):
    return clean


def mean(clean, noisy, denoised, fs):
    return clean.mean()


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        (["st"], "unknown metric 'st'.*st_error"),
        ("prd", "must be a list"),
        ([noise], "two columns would be named 'noise'"),
        ([mean], "'mean' gave shape"),
        ([], "at least one"),
    ],
)
def test_bad_metrics_are_refused(metrics, message):
    with pytest.raises((ValueError, TypeError), match=message):
        scores({"m": CLEAN}, metrics=metrics)


def test_the_highpass_is_that_of_the_built_in_methods():
    long = signals.drawn(seconds=70) + np.sin(np.arange(70 * FS) / FS) + 3
    long[900:1000] = np.nan
    expected = long - ecgjax.analyze(long, FS, "eks").baseline
    np.testing.assert_allclose(evaluation.highpass(long, FS), expected, atol=1e-3)


def test_the_bandpass_has_butterworth_s_response():
    tones = np.sin(2 * np.pi * np.c_[[0.1, 0.5, 8, 40, 120]] * np.arange(50_000) / 500)
    gains = evaluation.bandpass(tones, 500)[:, 5000:-5000].std(-1) * np.sqrt(2)
    np.testing.assert_allclose(gains, [0, 0.5, 1, 0.5, 0], atol=0.01)
    assert evaluation.bandpass(tones[3], 64).std() == pytest.approx(np.sqrt(0.5), rel=0.02)


def test_baselines_by_name_remove_their_noises_and_accept_padding():
    clean = signal.detrend(CLEAN)
    clean[0, 2000:], clean[1, 500:600], clean[2, :300] = 0, np.nan, np.nan
    methods, cases = ["highpass", "bandpass", "wavelet"], {"noises": ["white", "brown"]}
    table = evaluation.sweep(0, clean, FS, methods=methods, snrs=[0], **cases)
    gains = table.groupby(["noise", "method"]).snr_improvement.min()
    assert gains["brown"].min() > 5 and abs(gains["white", "highpass"]) < 0.3
    assert 1.5 < gains["white", "bandpass"] < 3 < gains["white", "wavelet"]
    with pytest.raises(ValueError, match="unknown method 'lowpass'.*bandpass"):
        evaluation.sweep(0, clean, FS, methods=["lowpass"])
