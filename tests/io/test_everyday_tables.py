"""Tables that are gzipped, have a sidecar or thousands separators, or hold labels and notes."""

import csv
import gzip
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from ecgjax import io
from ecgjax.io import formats
from tests.io import exports
from tests.io.test_tables import CLEAN, COUNT, FORMS, SAMPLES, lines

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NUMBERS = np.arange(COUNT)
WAVE = np.sin(NUMBERS / 9)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, encoding="utf-8", **options):
    Path("t.csv").write_text(text, encoding)
    return io.read("t.csv", **options)


def table(delimiter=",", **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def grouped(counts):
    return [f"{count:,}".replace(",", ".") for count in counts]


def written(recording):
    io.write(recording, "out.csv")
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


@pytest.mark.parametrize("size", [900, 40_000, 4_000_000])
def test_counts_with_points_for_thousands_are_read_as_counts(size):
    counts = np.int64(size * WAVE + 300)
    with pytest.warns(UserWarning, match="for thousands"):
        (lead,) = read(table(II=grouped(counts)), fs=250).channels
    np.testing.assert_array_equal(lead.samples, counts)


def test_one_column_decides_what_the_points_in_another_mean():
    counts, times = np.int64(2048 + 300 * WAVE), 5000 + 2 * NUMBERS
    with pytest.warns(UserWarning, match="for thousands"):
        (lead,) = read(table(";", **{"t [ms]": grouped(times), "II": grouped(counts)})).channels
    assert lead.fs == 500 and lead.samples.tolist() == counts.tolist()
    seconds = [f"{n / 250:.3f}".replace(".", ",") for n in NUMBERS]
    (lead,) = read(table(";", t=seconds, II=grouped(counts))).channels
    assert lead.fs == 250 and lead.samples.tolist() == counts.tolist()


def test_an_ambiguous_point_gives_a_warning_or_an_error():
    volts = (1.65 + 0.3 * WAVE).round(3)
    cells, seconds = [f"{x:.3f}" for x in volts], [f"{n / 250:.3f}" for n in NUMBERS]
    for text in table(A0=cells, mark=NUMBERS % 2), table(";", A0=cells, t=seconds):
        np.testing.assert_array_equal(read(text, fs=250).channels[0].samples, volts)
    with pytest.warns(UserWarning, match="1.650 of 'A0' for decimals"):
        np.testing.assert_array_equal(read(table(A0=cells), fs=250).channels[0].samples, volts)
    with pytest.raises(ValueError, match="1.650 of 'A0' may be for thousands"):
        read(table(";", A0=cells, mark=NUMBERS % 2), fs=250)


@pytest.mark.parametrize("marked", [np.s_[:300], np.s_[700:900], np.s_[100:], np.s_[:]])
@pytest.mark.parametrize("label", ["#1 rest", "# of the trial", "#"])
def test_a_row_whose_label_starts_with_a_hash_is_data(marked, label):
    labels = np.full(COUNT, "walk", object)
    labels[marked] = label
    text = "# age,45\n" + table(phase=labels, II=SAMPLES[:, 0]) + "# the end, at last\n"
    recording = read(text, fs=250)
    np.testing.assert_array_equal(recording.channels[0].samples, SAMPLES[:, 0])
    assert written(recording)["phase"] == labels.tolist()


def test_a_hash_in_a_numeric_column_gives_a_warning_or_an_error():
    with pytest.warns(UserWarning) as caught:
        lead, _ = read(CLEAN.replace("\n1.000000,", "\n#1.000000,")).channels
    assert "1 rows of numbers that start with #" in str(caught[0].message)
    assert np.flatnonzero(np.isnan(lead.samples)).tolist() == [360]
    with pytest.raises(ValueError, match="line 362"):
        read(CLEAN.replace("\n1.000000,", "\n########,"))


@pytest.mark.parametrize("rate", ["500", "500 Hz", "1.000 Hz"])
@pytest.mark.parametrize("row", ["{a}", "{a} {b}"])
def test_a_preamble_that_is_aligned_with_spaces(rate, row):
    stated = {"Sampling rate:": rate, "Lead:": "V5", "Samples:": COUNT, "Species:": "dog"}
    recording = read("".join(f"{key:<32}{x}\n" for key, x in stated.items()) + lines(row))
    lead = recording.channels[0]
    assert (lead.name, lead.fs) == ("V5" * (row == "{a}"), 1000 if "." in rate else 500)
    np.testing.assert_array_equal(lead.samples, SAMPLES[:, 0])


def test_a_single_column_never_gains_or_loses_a_sample_silently():
    with pytest.warns(UserWarning, match="skipped 2 empty rows"):
        assert read("II\n1\n  \n2\n3\n\n4\n5\n", fs=250).channels[0].samples.tolist() == [
            1,
            2,
            3,
            4,
            5,
        ]
    with pytest.raises(ValueError, match="line 2"):
        read("II\nabout 996\n" + "997\n" * 9, fs=250)


@pytest.mark.parametrize(
    "cells",
    [["007"], ["12345678901234567891"], ["1.50", "2", "NA", "", "-1e3"], ["5'", "静卧（三），好"]],
    ids=range(4),
)
def test_cells_pass_through_as_they_are(cells):
    column = (cells * COUNT)[:COUNT]
    assert written(read(table(II=SAMPLES[:, 0], x=column), fs=250))["x"] == column


def test_increasing_identifiers_and_late_notes_pass_through():
    rising, notes = [f"{n:07}" for n in range(20_000)], [""] * 19_999 + ["Übung"]
    text = table(II=np.resize(SAMPLES[:, 0], 20_000), serial=rising, note=notes)
    columns = written(read(text, "cp1252", fs=250))
    assert (columns["serial"], columns["note"]) == (rising, notes)


def test_a_cell_is_written_anew_once_its_sample_has_changed():
    recording = read(table(";", II=["0,5", "0,25", "1"], x=["1,50", "007", "007"]), fs=250)
    recording.channels[1].samples[2] = 8
    assert written(recording)["x"] == ["1.50", "007", "8"]


@pytest.mark.parametrize("name", ["polar.txt", "shimmer.csv"])
def test_a_device_s_export_with_an_added_column_of_text(name):
    expected = exports.EXPORTS[name](path := Path(name))
    rows = path.read_text().splitlines()
    heading, delimiter = (0, ";") if name == "polar.txt" else (1, "\t")
    rows[heading] += f"{delimiter}note"
    rows[heading + 9] += f"{delimiter}coughs"
    path.write_text("\n".join(rows))
    Path("packed.gz").write_bytes(gzip.compress(path.read_bytes()))
    with pytest.warns(UserWarning, match="samples are missing"):
        recording, packed = io.read(path), io.read("packed.gz")
    (lead,) = (recording.channels[index] for index in io.select_leads(recording).indices)
    np.testing.assert_allclose(lead.samples, *expected.ecg.values(), rtol=1e-6)
    assert [*filter(None, written(recording)["note"])] == ["coughs"]
    assert len(packed.channels) == len(recording.channels)


@pytest.mark.parametrize("form", ["clean", "UTF-16", "legacy code page", "title rows"])
def test_a_gzipped_table_is_read_and_written(form):
    Path("t.csv.gz").write_bytes(gzip.compress(FORMS[form][:99]) + gzip.compress(FORMS[form][99:]))
    io.write(io.read("t.csv.gz"), "out.tsv.gz")
    assert gzip.decompress(Path("out.tsv.gz").read_bytes()).decode().startswith("time (s)\tII (µV)")
    channels = io.read("out.tsv.gz").channels
    np.testing.assert_array_equal(np.column_stack([c.samples for c in channels]), SAMPLES)


def test_the_size_limit_applies_to_the_decompressed_table(monkeypatch):
    Path("t.csv.gz").write_bytes(gzip.compress(b"0" * (1 << 20)) * 200)
    monkeypatch.setitem(formats.FORMATS, "csv", formats.FORMATS["csv"]._replace(max_bytes=1e8))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="what it unpacks to is larger than the limit"):
            io.read("t.csv.gz")
        assert tracemalloc.get_traced_memory()[1] < 16 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "damage", [lambda x: x[:20], lambda x: x[:-9], lambda x: x[:-8] + bytes(8)]
)
def test_a_damaged_gzipped_table_is_refused(damage):
    Path("t.csv.gz").write_bytes(damage(gzip.compress(CLEAN.encode())))
    with pytest.raises(ValueError, match="damaged"):
        io.read("t.csv.gz")


def physio(**fields):
    """Write a BIDS file, with two sidecars in the top folder: for its task and for another."""
    (folder := Path("set/sub-1/func")).mkdir(parents=True)
    top = {"SamplingFrequency": 250, "StartTime": -2.5, "Columns": ["cardiac", "trigger"]}
    Path("set/dataset_description.json").write_text("{}")
    Path("set/task-a_physio.json").write_text(json.dumps(top))
    Path("set/task-ab_physio.json").write_text(json.dumps(top | {"SamplingFrequency": 9}))
    (folder / "sub-1_task-a_physio.json").write_text(json.dumps(fields))
    rows = "n/a\t0\n" + lines("{a}\t{i}")
    (path := folder / "sub-1_task-a_physio.tsv.gz").write_bytes(gzip.compress(rows.encode()))
    return path


def test_bids_is_read_by_its_sidecars_and_written_with_one():
    source = physio(cardiac={"Units": "mV"})
    io.write(io.read(source), source.name)
    for recording in io.read(source), io.read(source.name):
        lead, trigger = recording.channels
        assert (lead.name, lead.unit, lead.fs, trigger.name) == ("cardiac", "mV", 250, "trigger")
        np.testing.assert_array_equal(lead.samples, [np.nan, *SAMPLES[:, 0]])
        assert io.select_leads(recording).indices == [0]
    assert gzip.decompress(Path(source.name).read_bytes()).startswith(b"n/a\t0\n")
    assert json.loads(Path("sub-1_task-a_physio.json").read_text())["StartTime"] == -2.5


@pytest.mark.parametrize(
    ("fields", "says"),
    [
        ({"Columns": ["cardiac"]}, "names 1 columns, and it has 2"),
        ({"Columns": "cardiac"}, "must list"),
        ({"SamplingFrequency": "fast"}, "no number"),
        ({"SamplingFrequency": 0}, "impossible"),
        ({"cardiac": {"MeasureType": "PPG"}}, "no channel is recognised"),
    ],
)
def test_a_sidecar_that_does_not_fit_gives_an_error(fields, says):
    with pytest.raises(ValueError, match=says):
        io.select_leads(io.read(physio(**fields)))
