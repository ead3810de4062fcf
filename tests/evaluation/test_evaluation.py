from importlib import metadata

import jax
import numpy as np
import pandas as pd
import pytest
import pywt
import wfdb
from packaging.requirements import Requirement
from scipy import signal

from ecgjax import evaluation, io
from ecgjax.evaluation import physionet
from tests.signals import FS, LENGTH

KEY = jax.random.key(0)


def test_metrics_equal_their_definitions(clean, noisy):
    x, n = clean[0], noisy[0]
    d = (x + n) / 2
    assert evaluation.snr_improvement(x, n, d) == pytest.approx(10 * np.log10(4), 1e-4)
    assert evaluation.prd(x, d) == pytest.approx(np.linalg.norm(x - d) / np.linalg.norm(x), 1e-4)
    assert evaluation.correlation(x, d) == pytest.approx(np.corrcoef(x, d)[0, 1], 1e-4)
    true, found = (pywt.wavedec(s, "bior4.4", level=4) for s in (x, d))
    share = np.array([np.mean(band**2) for band in true])
    share /= share.sum()
    prds = [np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in zip(true, found, strict=True)]
    assert evaluation.msewprd(x, d, FS) == pytest.approx(-(share * np.log(share)) @ prds, 1e-4)


@pytest.mark.parametrize(("kind", "slope"), [("white", 0), ("pink", -1), ("brown", -2)])
def test_noise_has_its_colour_and_is_mixed_at_the_exact_snr(clean, kind, slope):
    added = evaluation.mix(clean, evaluation.noise(KEY, kind, clean.shape, FS), -3) - clean
    np.testing.assert_allclose(10 * np.log10(clean.var(-1) / added.var(-1)), -3, atol=1e-3)
    hertz, power = signal.welch(added, FS)
    fitted = np.polyfit(np.log(hertz[4:-4]), np.log(power.mean(0)[4:-4]), 1)[0]
    assert fitted == pytest.approx(slope, abs=0.1)


def test_mains_lies_at_50_or_60_hz():
    hertz, power = signal.periodogram(evaluation.noise(KEY, "mains", (16, 5000), 500), 500)
    assert set(np.round(hertz[power.argmax(-1)])) == {50, 60}


def test_synthetic_peaks_are_the_r_waves():
    waves, peaks = map(np.asarray, evaluation.synthetic_ecg(KEY, 250, 20, count=2, heart_rate=90))
    for wave, found in zip(waves, peaks, strict=True):
        np.testing.assert_allclose(found[found >= 0], signal.find_peaks(wave, 0.55)[0], atol=1)
        assert 26 <= (found >= 0).sum() <= 34


def test_a_sweep_is_tidy_and_repeatable(clean):
    methods = {"eks": "eks", "nothing": lambda x, fs: x}
    recorded = {"tone": np.sin(np.arange(3 * LENGTH))}
    cases = {"methods": methods, "noises": ["white", "tone"], "snrs": [0, 5], "recorded": recorded}
    table = evaluation.sweep(KEY, clean, FS, names=list("abcd"), **cases)
    assert len(table) == len(table.groupby(["record", "noise", "snr", "method"])) == 32
    untouched = table[table.method == "nothing"]
    np.testing.assert_allclose(untouched.snr_improvement, 0, atol=1e-3)
    np.testing.assert_allclose(untouched.prd, 10 ** (-untouched.snr / 20), rtol=1e-2)
    assert table.equals(evaluation.sweep(KEY, clean, FS, names=list("abcd"), **cases))


def test_physionet_is_fetched_once_and_offline_is_explained(tmp_path, monkeypatch):
    def download(database, folder, records, **options):
        io.write(
            io.Recording((io.Channel("II", np.arange(9.0), FS),)), f"{folder}/{records[0]}.hea"
        )

    def offline(*arguments, **options):
        raise ConnectionError

    monkeypatch.setattr(wfdb.io.download, "get_version", lambda database: "1.0.0")
    monkeypatch.setattr(wfdb, "get_record_list", lambda database: ["a", "b"])
    monkeypatch.setattr(wfdb, "dl_database", download)
    paths = physionet.headers("testdb", tmp_path)
    monkeypatch.setattr(wfdb, "get_record_list", offline)
    monkeypatch.setattr(wfdb, "dl_database", offline)
    assert physionet.headers("testdb", tmp_path) == paths
    assert [io.read(path).channels[0].samples[-1] for path in paths] == [8, 8]
    with pytest.raises(OSError, match="could not fetch otherdb.*folder of records"):
        physionet.headers("otherdb", tmp_path)


def test_wfdb_is_installed_with_the_packages_that_it_downloads_with():
    for needed in map(Requirement, metadata.requires("wfdb")):
        if needed.marker is None or needed.marker.evaluate({"extra": "cloud"}):
            assert metadata.version(needed.name) in needed.specifier


NAMES = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2"]


@pytest.mark.parametrize("kind", ["white", "mains", "recorded"])
def test_noise_at_the_electrodes_obeys_the_leads_definitions_also_when_mixed(clean, kind):
    shape, records = (3, 8, LENGTH), np.linspace(1, 4, 8)[:, None] * clean[:3, None]
    if kind == "recorded":
        added = evaluation.excerpts(0, np.random.default_rng(0).random(99_999), shape, leads=NAMES)
    else:
        added = evaluation.noise(0, kind, shape, FS, leads=NAMES)
    np.testing.assert_allclose(added.var((1, 2)), 1, 1e-3)
    added = np.asarray(evaluation.mix(records, added, np.array([0, 10, 20]), lead_axis=1) - records)
    np.testing.assert_allclose(added.var((1, 2)) / records.var(-1).mean(1), [1, 0.1, 0.01], 1e-3)
    one, two, *others = added.swapaxes(0, 1)
    derived = [two - one, -(one + two) / 2, one - two / 2, two - one / 2]
    np.testing.assert_allclose(others[:4], derived, atol=1e-4)
    if kind == "white":  # Wilson's terminal gives each chest lead 1/3 of its variance of 4/3
        assert np.corrcoef(others[4][0], others[5][0])[0, 1] == pytest.approx(0.25, abs=0.05)
    with pytest.raises(ValueError, match="electrodes of lead 'resp'"):
        evaluation.noise(0, "white", (1, 99), FS, leads=["resp"])


def test_an_integer_seed_is_a_key_and_an_snr_broadcasts(clean):
    added = evaluation.noise(0, "pink", clean.shape, FS)
    np.testing.assert_array_equal(added, evaluation.noise(KEY, "pink", clean.shape, FS))
    assert evaluation.mix(clean, added, np.c_[[0, 5]]).shape == (2, *clean.shape)


def test_a_sweep_over_leads_has_a_row_for_each_record(clean):
    records, seen = np.linspace(1, 2, 8)[:, None] * clean[:2, None], []
    methods = {"halved": lambda x, _: seen.append(x - records) or (x + records) / 2}
    table = evaluation.sweep(
        0, records, FS, methods=methods, noises=["white"], snrs=[3], lead_axis=1, leads=NAMES
    )
    np.testing.assert_allclose(table.snr_improvement, [10 * np.log10(4)] * 2, atol=1e-2)
    np.testing.assert_allclose(seen[0][:, 0] + seen[0][:, 2], seen[0][:, 1], atol=1e-4)
    with pytest.raises(ValueError, match="lead_axis=1"):
        evaluation.sweep(0, records, FS)


def test_a_comparison_is_paired_by_record():
    """The records differ by far more than the methods do, so only a paired test gives this result.

    For three records, the 97.5th percentile of Student's t is 4.303.
    """
    rows = [
        (record, "white", snr, method, 100 * record + snr + (method == "new") * (1 + record))
        for record in range(3)
        for snr in (0, 5)
        for method in ("old", "new", "same")
    ]
    table = pd.DataFrame(rows, columns=["record", "noise", "snr", "method", "snr_improvement"])
    result, margin = evaluation.compare(table.sample(frac=1, random_state=0), "old"), 4.303 / 3**0.5
    expected = [[2, 2 - margin, 2 + margin, 1 - (12 / 14) ** 0.5], [0, 0, 0, 1]]
    np.testing.assert_allclose(result.loc[["new", "same"]], expected, atol=1e-3)
    for broken, message in ((table[1:], "cannot be paired"), (table[:6], "two records")):
        with pytest.raises(ValueError, match=message):
            evaluation.compare(broken, against="old")
