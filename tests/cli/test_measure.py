import re

import numpy as np
import pandas as pd
import pytest
import wfdb

import ecgjax
from ecgjax import plotting
from ecgjax.bulk import recordings
from ecgjax.io.recording import Channel
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("waves")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noisy_ecg(seconds=30):
    return signals.with_noise(signals.drawn(seconds=seconds), 20)


def test_a_row_for_each_recording_and_a_message_for_each_bad_file(tmp_path):
    write_record(tmp_path / "in/a", {"II": noisy_ecg(), "RESP": noisy_ecg()})
    np.savetxt("in/=cmd.csv", noisy_ecg(), header="ECG", comments="")
    (tmp_path / "in/bad.edf").write_text("not an EDF file")
    result = run("measure", "in", "-o", "in/table.csv", "--fs", FS, code=1)
    assert "bad.edf" in result.output
    table = pd.read_csv("in/table.csv", index_col="name")
    assert table.index.tolist() == ["'=cmd", "a"]
    times = ecgjax.intervals(ecgjax.delineate(noisy_ecg(), FS))
    expected = [0, signals.beat_times().size, times.heart_rate, times.pr, times.qrs, times.qt]
    for row in table.to_numpy():
        np.testing.assert_allclose(np.float64(row[:7]), [*expected, times.qtc], atol=0.5)
        assert row[7] == pytest.approx(float(ecgjax.quality(noisy_ecg(), FS).mean()), abs=0.01)
        assert [*row[8:10]] == [30, 1] and pd.isna(row[10])
    assert "--overwrite" in run("measure", "in", "-o", "in/table.csv", code=2).output
    again = run("measure", "in", "-o", "in/table.csv", "--fs", FS, "--overwrite", code=1)
    assert "1 of 3" in again.output


def test_spans_and_annotations_of_a_recording_that_takes_several_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "BLOCK_WINDOWS", 8)
    times, samples = signals.beat_times(500), noisy_ecg(500)
    samples[200 * FS : 300 * FS] = np.nan
    write_record(tmp_path / "long", {"V1": samples})
    run("measure", "long", "-o", "out/t.csv", "--every", 100, "--annotations", "marks", "--plot")
    table = pd.read_csv("out/t.csv")
    assert table["start (s)"].tolist() == [0, 100, 200, 300, 400]
    counts = np.bincount(np.int32(times // 100)) * [1, 1, 0, 1, 1]
    assert table["beats"].tolist() == counts.tolist()
    assert table.iloc[2, 3:8].isna().all() and table["quality"].round().tolist() == [1, 1, 0, 1, 1]
    assert table["covered"].round(1).tolist() == [1, 1, 0, 1, 1]
    assert table["note"].notna().tolist() == [0, 0, 1, 0, 0]
    marks = wfdb.rdann("marks/long", "v1")
    assert marks.fs == FS and "".join(marks.symbol).startswith("(p)(N)(t)" * 100)
    beats = marks.sample[np.equal(marks.symbol, "N")]
    np.testing.assert_allclose(beats, times[times // 100 != 2] * FS, atol=1)
    changes = np.equal(marks.symbol, "~")
    np.testing.assert_allclose(marks.sample[changes] / FS, [200, 300], atol=0.3)
    assert marks.subtype[changes].tolist() == [-1, 0]
    assert (tmp_path / "out/long.waves.png").stat().st_size > 10_000


def test_a_row_says_what_it_leaves_out(tmp_path):
    time = np.arange(30 * FS) / FS
    noise = np.random.default_rng(0).standard_normal(time.size)
    records = {
        "bigeminy": signals.with_noise(signals.bigeminy()[0], 20),
        "burst": np.where(np.abs(time - 15) < 4, noise, noisy_ecg()),
        "fibrillation": np.where(time < 10, noisy_ecg(), signals.fibrillation()),
        "padded": np.where(time < 20, noisy_ecg(), 0),
        "racing": signals.with_noise(signals.racing(265)[0], 30),
    }
    for name, samples in records.items():
        write_record(tmp_path / "in" / name, {"II": samples})
    run("measure", "in", "-o", "t.csv")
    table = pd.read_csv("t.csv", index_col="name")
    assert [*table][7:11] == ["quality", "duration (s)", "covered", "note"]
    assert table.note.bigeminy.startswith("18 of 37 beats are of another shape")
    assert re.match(r"[789]\.\d s cannot be read", table.note.burst)
    assert table.loc["burst", "heart rate (bpm)"] == pytest.approx(60 / 0.82, rel=0.02)
    assert re.match(r"(19|20) s with a signal but no beats.*too little", table.note.fibrillation)
    assert "--heart-rate" in table.note.racing and "--heart-rate" not in table.note.fibrillation
    assert table.loc["fibrillation", "heart rate (bpm)":"QTc (ms)"].isna().all()
    padded = table.loc["padded"]
    assert padded["duration (s)"] == pytest.approx(20, abs=0.1) and pd.isna(padded.note)
    assert min(padded.quality, padded.covered) > 0.9


def test_a_row_and_an_annotation_for_each_beat_tell_its_kind(tmp_path):
    times = signals.beat_times()
    times[[9, 20]] -= 0.25
    kinds = np.full(times.size, "usual")
    kinds[[9, 20]] = "early", "odd"
    samples = signals.drawn(times[kinds != "odd"])
    samples = signals.with_noise(
        samples + signals.drawn(times[[20]], waves=signals.VENTRICULAR), 20
    )
    samples[round((times[30] - 0.3) * FS) : round((times[30] + 0.45) * FS)] = np.nan
    times, kinds = np.delete(times, 30), np.delete(kinds, 30)
    write_record(tmp_path / "a", {"II": samples})
    run("measure", "a", "-o", "t.csv", "--per-beat", "--annotations", "marks")
    table = pd.read_csv("t.csv")
    assert [*table] == ["name", "time (s)", "RR (ms)", "kind", "PR (ms)", "QRS (ms)", "QT (ms)"]
    assert table.kind.tolist() == kinds.tolist()
    np.testing.assert_allclose(table["time (s)"], times, atol=0.03)
    rr = np.diff(1000 * times, prepend=np.nan)
    np.testing.assert_allclose(table["RR (ms)"], np.where(rr < 1500, rr, np.nan), atol=30)
    assert np.flatnonzero(table["PR (ms)"].isna()).tolist() == [20]
    symbols = re.sub(r"[()pt]", "", "".join(wfdb.rdann("marks/a", "ii").symbol))
    assert symbols == f"{'N' * 9}S{'N' * 10}V{'N' * 9}~~{'N' * (times.size - 30)}"
    both = run("measure", "a", "-o", "u.csv", "--per-beat", "--every", 10, code=2)
    assert "choose one" in both.output
    assert "1 measured" in run("measure", ".", "-o", "u.csv").output  # t.csv is not an input


@pytest.mark.parametrize("command", ["measure", "denoise"])
def test_a_sawtooth_is_not_taken_for_an_ecg(tmp_path, command):
    ramps = np.arange(30 * FS) / FS % 0.9 + np.random.default_rng(0).normal(0, 0.004, 30 * FS)
    write_record(tmp_path / "a", {"II": ramps})
    assert "no heart was found" in run(command, "a", "-o", "out.csv", code=1).output


def test_the_figure_has_every_lead_on_ecg_paper():
    leads = [Channel(f"V{n}", 1000 * noisy_ecg(), FS, "uV") for n in range(4)]
    leads.append(Channel("raw", 5000 * noisy_ecg(), FS, "counts"))
    beats, kinds = np.array([100.0, 200, 2000]), np.array([0, 2, 0])
    strip = plotting.Strip(leads, 0, np.full((5, 3, 9), np.nan), beats, kinds, np.zeros((0, 2)))
    *known, unknown = plotting.marked(strip, "a").axes
    assert len(known) == 4 and not unknown.collections[1].get_segments()
    columns, levels = (np.array(lines.get_segments())[:, 0] for lines in known[0].collections)
    np.testing.assert_allclose(np.diff(columns[:, 0]), 0.04)
    np.testing.assert_allclose(np.diff(levels[:, 1]), 0.1)
    assert levels[-1, 1] == pytest.approx(noisy_ecg().max(), abs=0.3)
    assert [label.get_text() for label in known[0].child_axes[0].get_xticklabels()] == ["N", "V"]


def test_no_input_file_is_replaced(tmp_path):
    write_record(tmp_path / "a", {"II": noisy_ecg()})
    wfdb.wrann("a", "ii", np.array([5]), ["N"])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "is an input" in run("measure", "a", "-o", "a.dat", "--overwrite", code=2).output
    result = run("measure", "a", "-o", "t.csv", "--annotations", ".", "--overwrite", code=1)
    assert "is an input" in result.output
    assert "--every" in run("measure", "a", "-o", "t.csv", "--every", 0, code=2).output
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
