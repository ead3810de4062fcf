import numpy as np
import pandas as pd
import pytest
import wfdb

import ecgjax
from ecgjax.bulk import recordings
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("waves")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def heart(seconds=30):
    return signals.with_noise(signals.drawn(seconds=seconds), 20)


def test_a_row_for_each_recording_and_a_word_on_each_bad_file(tmp_path):
    write_record(tmp_path / "in/a", {"II": heart(), "RESP": heart()})
    np.savetxt("in/=cmd.csv", heart(), header="ECG", comments="")
    (tmp_path / "in/bad.edf").write_text("not an EDF file")
    result = run("measure", "in", "-o", "in/table.csv", "--fs", FS, code=1)
    assert "bad.edf" in result.output
    table = pd.read_csv("in/table.csv", index_col="name")
    assert table.index.tolist() == ["'=cmd", "a"]
    times = ecgjax.intervals(ecgjax.delineate(heart(), FS))
    expected = [0, signals.beat_times().size, 60_000 / times.rr, times.pr, times.qrs, times.qt]
    for row in table.to_numpy():
        np.testing.assert_allclose(row[:-1], [*expected, times.qtc], atol=0.5)
        assert row[-1] == pytest.approx(float(ecgjax.quality(heart(), FS).mean()), abs=0.01)
    assert "--overwrite" in run("measure", "in", "-o", "in/table.csv", code=2).output
    again = run("measure", "in", "-o", "in/table.csv", "--fs", FS, "--overwrite", code=1)
    assert "1 of 3" in again.output


def test_spans_and_annotations_of_a_recording_that_takes_several_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "BLOCK_WINDOWS", 8)
    times, samples = signals.beat_times(500), heart(500)
    samples[200 * FS : 300 * FS] = np.nan
    write_record(tmp_path / "long", {"V1": samples})
    run("measure", "long", "-o", "out/t.csv", "--every", 100, "--annotations", "marks", "--plot")
    table = pd.read_csv("out/t.csv")
    assert table["start (s)"].tolist() == [0, 100, 200, 300, 400]
    counts = np.bincount(np.int32(times // 100)) * [1, 1, 0, 1, 1]
    assert table["beats"].tolist() == counts.tolist()
    assert table.iloc[2, 3:-1].isna().all() and table["quality"].round().tolist() == [1, 1, 0, 1, 1]
    marks = wfdb.rdann("marks/long", "v1")
    assert marks.fs == FS and "".join(marks.symbol).startswith("(p)(N)(t)" * 100)
    beats = marks.sample[np.equal(marks.symbol, "N")]
    np.testing.assert_allclose(beats, times[times // 100 != 2] * FS, atol=1)
    assert (tmp_path / "out/long.waves.png").stat().st_size > 10_000


def test_nothing_of_the_user_s_is_replaced(tmp_path):
    write_record(tmp_path / "a", {"II": heart()})
    wfdb.wrann("a", "ii", np.array([5]), ["N"])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "is an input" in run("measure", "a", "-o", "a.dat", "--overwrite", code=2).output
    result = run("measure", "a", "-o", "t.csv", "--annotations", ".", "--overwrite", code=1)
    assert "is an input" in result.output
    assert "--every" in run("measure", "a", "-o", "t.csv", "--every", 0, code=2).output
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
