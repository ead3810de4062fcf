"""Leads that do not share their beats are not treated as leads of one heart."""

import warnings

import numpy as np
import pandas as pd
import pytest
import wfdb

import ecgjax
from ecgjax import Status, io
from ecgjax.methods.status import over_windows
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("waves")
RATES = 66, 91
ONE, OTHER = (signals.drawn(signals.beat_times(interval=60 / rate)) for rate in RATES)
PAIR = signals.with_noise(np.stack([ONE, -OTHER]), 25)
OPTIONS = "--fs", FS, "--axes", "record,lead,time"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_two_hearts_on_the_lead_axis_give_a_warning_and_never_a_mixed_heart_rate():
    with pytest.warns(ecgjax.SignalWarning, match="do not share their beats"):
        assert np.all(ecgjax.analyze(PAIR, FS, lead_axis=0).status == Status.UNSHARED_BEATS)
    with pytest.warns(ecgjax.SignalWarning, match="do not share their beats"):
        rate = ecgjax.measure(PAIR, FS, lead_axis=0).heart_rate
    assert np.isnan(rate) or np.abs(rate - np.array(RATES)).min() < 1


def test_another_heart_is_found_in_a_lead_that_has_no_vote():
    leads = signals.with_noise(np.stack([ONE, -ONE, 2 * ONE, ONE, -ONE, OTHER]), 20)
    with pytest.warns(ecgjax.SignalWarning, match="do not share their beats"):
        ecgjax.denoise(leads, FS, "lms", lead_axis=0)


def test_a_lead_that_lacks_some_beats_or_holds_only_noise_is_of_the_same_heart():
    both, usual, _ = signals.bigeminy()
    noise = np.random.default_rng(0).normal(0, 0.2, both.size)
    records = signals.with_noise(np.array([[both, signals.drawn(usual)], [both, noise]]), 25)
    with warnings.catch_warnings(action="error"):
        ecgjax.denoise(records, FS, lead_axis=1)


def test_one_window_in_many_does_not_make_a_long_signal_two_hearts():
    codes = np.zeros((2, 20, 1), int)
    codes[0, 7], codes[1, ::2] = Status.UNSHARED_BEATS, Status.UNSHARED_BEATS
    assert over_windows(codes)[:, 0].tolist() == [Status.OK, Status.UNSHARED_BEATS]


@pytest.mark.slow
def test_the_commands_treat_the_channels_of_a_recording_separately(tmp_path):
    write_record(tmp_path / "pair", dict(zip(("ECG A", "ECG B"), PAIR, strict=True)))
    output = run("measure", "pair", "-o", "t.csv", "--annotations", "marks").output
    table = pd.read_csv("t.csv")
    assert "do not share" in " ".join(output.split()) and table.note.str.contains("apart").all()
    assert table.name.tolist() == ["pair_channel0", "pair_channel1"]
    np.testing.assert_allclose(table["heart rate (bpm)"], RATES, atol=1)

    assert "do not share" in " ".join(run("denoise", "pair", "-o", "out").output.split())
    alone = ecgjax.denoise(wfdb.rdsamp("pair")[0].T, FS)
    np.testing.assert_allclose([x.samples for x in io.read("out/pair").channels], alone, atol=2e-3)


@pytest.mark.slow
def test_the_commands_treat_the_leads_of_such_a_record_of_a_data_set_separately():
    records = np.float32([signals.with_noise(np.stack([ONE, -ONE]), 25), PAIR])
    np.save("set.npy", records)
    run("measure", "set.npy", *OPTIONS, "-o", "t.csv")
    table = pd.read_csv("t.csv")
    assert table.name.tolist() == ["set_record0", "set_record1_channel0", "set_record1_channel1"]
    np.testing.assert_allclose(table["heart rate (bpm)"], [RATES[0], *RATES], atol=1)

    output = " ".join(run("denoise", "set.npy", *OPTIONS, "-o", "out").output.split())
    assert "record 1: the leads do not share" in output
    expected = ecgjax.denoise(records[0], FS, lead_axis=0), ecgjax.denoise(records[1], FS)
    np.testing.assert_allclose(np.load("out/set.npy"), expected, atol=1e-4)
