"""The axes, the variability and the rows for each lead of `ecgjax measure`."""

import numpy as np
import pandas as pd
import pytest

import ecgjax
from ecgjax import io, plotting
from ecgjax.bulk import recordings
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("waves")
NAMES, SIZES = ["I", "-aVR", "II", "V1"], np.array([0.5, 0.75, 1, -1])  # an axis of 60°
LEADS = signals.with_noise(np.outer(SIZES, signals.drawn()), 30)
HEADINGS_TO_QUALITY = (
    "name,start (s),beats,heart rate (bpm),PR (ms),QRS (ms),QT (ms),QTc (ms),quality"
)
HEADINGS_TO_NOTE = f"{HEADINGS_TO_QUALITY},duration (s),covered,note"
AFTER_NOTE = ["SDNN (ms)", "RMSSD (ms)", "P axis (deg)", "QRS axis (deg)", "T axis (deg)"]
AMPLITUDES = ["P", "Q", "R", "S", "T", "ST J", "ST J+60"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, units, factors):
    leads = zip(NAMES, np.c_[factors] * LEADS, [FS] * 4, units, strict=True)
    io.write(io.Recording(tuple(io.Channel(*lead) for lead in leads)), path)


def test_variability_and_axes_follow_the_note_and_appear_in_the_plot(monkeypatch):
    titles, draw = [], plotting.marked
    monkeypatch.setattr(plotting, "marked", lambda x, title: titles.append(title) or draw(x, title))
    write("a.hea", ["uV", "mV", "V", "mV"], [1000, 1, 1e-3, 1])
    run("measure", "a", "-o", "t.csv", "--plot")
    table, found = pd.read_csv("t.csv"), ecgjax.measure(LEADS, FS, lead_axis=0)
    assert [*table] == [*HEADINGS_TO_NOTE.split(","), *AFTER_NOTE]
    np.testing.assert_allclose(
        table.loc[0, AFTER_NOTE[:2]].tolist(), [found.sdnn, found.rmssd], atol=0.1
    )
    np.testing.assert_allclose(table.loc[0, AFTER_NOTE[2:]].tolist(), 60, atol=3)
    assert f"QRS axis (deg): {table['QRS axis (deg)'][0]}" in titles[0]


def test_a_row_for_each_lead_is_in_millivolts_where_the_unit_is_known():
    write("a.hea", ["uV", "mV", "adu", "mV"], [1000, 1, 200, 1])
    run("measure", "a", "-o", "t.csv", "--per-lead", "--leads", "0,1,2,3")
    table, found = pd.read_csv("t.csv"), ecgjax.measure(LEADS, FS, lead_axis=0)
    assert [*table.lead] == ["I", "'-aVR", "II", "V1"] and [*table.unit] == [
        "mV",
        "mV",
        "adu",
        "mV",
    ]
    expected = np.c_[found.p, found.q, found.r, found.s, found.t, found.st_j, found.st_60]
    np.testing.assert_allclose(table[AMPLITUDES] / np.c_[[1, 1, 200, 1]], expected, atol=2e-3)
    assert (table["usual beats"] == signals.beat_times().size).all()
    run("measure", "a", "-o", "u.csv", "--leads", "0,1,2,3")
    assert (
        pd.read_csv("u.csv")[AFTER_NOTE[2:]].isna().all(axis=None)
    )  # the limb leads' units differ
    assert "choose one" in run("measure", "a", "-o", "v", "--per-lead", "--per-beat", code=2).output


def test_amplitudes_follow_each_span_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "BLOCK_WINDOWS", 8)
    sizes = np.array([1, 1.5, np.nan, 2])
    samples = signals.with_noise(signals.drawn(seconds=400), 30) * np.repeat(sizes, 100 * FS)
    write_record(tmp_path / "long", {"II": samples})
    run("measure", "long", "-o", "t.csv", "--per-lead", "--every", 100)
    table = pd.read_csv("t.csv")
    assert [*table["start (s)"]] == [0, 100, 200, 300] and "cannot be read" in table.note[2]
    np.testing.assert_allclose(table[["R", "T"]], np.outer(sizes, [1.1, 0.3]), rtol=0.04)


def test_a_data_set_gets_its_axes_from_the_names_that_are_given():
    np.savez("set.npz", ecg=np.array([LEADS, -LEADS]))
    command = "measure", "set.npz", "--fs", FS, "--axes", "record,lead,time", "--lead-names"
    run(*command, ",".join(NAMES), "-o", "t.csv")
    np.testing.assert_allclose(pd.read_csv("t.csv")["T axis (deg)"], [60, -120], atol=3)
    assert "4 leads, and --lead-names has 2" in run(*command, "I,II", "-o", "u.csv", code=1).output


def test_no_table_of_any_release_is_taken_for_a_recording(tmp_path):
    write_record(tmp_path / "a", {"II": LEADS[2]})
    (tmp_path / "first.csv").write_text(f"{HEADINGS_TO_QUALITY}\na,0,36,73.2,150,90,400,427,0.99\n")
    (tmp_path / "second.csv").write_text(
        f"{HEADINGS_TO_NOTE}\na,0,36,73.2,150,90,400,427,0.99,30,1,\n"
    )
    run("measure", ".", "-o", "leads.csv", "--per-lead")
    assert "1 measured" in run("measure", ".", "-o", "first.csv", "--overwrite").output
