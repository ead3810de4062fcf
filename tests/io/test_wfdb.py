"""WFDB records, against signal(5), header(5) and the wfdb package."""

import numpy as np
import pytest
import wfdb

from ecgjax import io

BITS = {80: 8, 212: 12, 16: 16, 24: 24, 32: 32, 508: 8, 516: 16, 524: 24}


def record(folder, name, header, digits):
    (folder / f"{name}.hea").write_text(header, "utf-8")
    np.asarray(digits, "<i2").tofile(folder / f"{name}.dat")
    return folder / name


@pytest.mark.parametrize("form", BITS)
def test_what_wfdb_writes_is_read(tmp_path, form):
    digits = np.random.default_rng(0).integers(1, 2 ** BITS[form], (101, 3)) - 2 ** (BITS[form] - 1)
    digits[7, 1] = -(2 ** (BITS[form] - 1))  # missing
    scale = {"fmt": [str(form)] * 3, "adc_gain": [200, 50.5, 1], "baseline": [0, -3, 9]}
    wfdb.wrsamp("r", 360, ["mV"] * 3, [*"abc"], d_signal=digits, write_dir=str(tmp_path), **scale)
    expected = (digits - scale["baseline"]) / scale["adc_gain"]
    expected[7, 1] = np.nan
    channels = io.read(tmp_path / "r").channels
    np.testing.assert_allclose(np.column_stack([c.samples for c in channels]), expected)


@pytest.mark.parametrize("form", [8, 61, 160, 310, 311])
def test_any_bytes_are_read_as_wfdb_reads_them(tmp_path, form):
    words = np.random.default_rng(0).integers(0, 2**14, 400) & ~1  # with the unused bits clear
    path = record(tmp_path, "r", "r 2 250 90\n" + f"r.dat {form} 100 10 0 5\n" * 2, words)
    samples = np.column_stack([c.samples for c in io.read(path).channels])
    np.testing.assert_allclose(samples, wfdb.rdrecord(path).p_signal)


def test_exponents_and_micro_in_a_header(tmp_path):
    path = record(tmp_path, "r", "r 1 3.6e2 3\nr.dat 16 2E2(100)/µV 12 0 0 0 0 II\n", [100, 300, 0])
    (channel,) = io.read(path).channels
    assert (channel.name, channel.unit, channel.fs) == ("II", "µV", 360)
    np.testing.assert_array_equal(channel.samples, [0, 1, -0.5])


def test_segments_of_other_gains_and_units_are_joined_in_one(tmp_path):
    record(tmp_path, "a", "a 1 250 2\na.dat 16 200/mV 12 0 0 0 0 II\n", [200, 100])
    record(tmp_path, "b", "b 1 250 2\nb.dat 16 2/uV 12 0 0 0 0 II\n", [500, 4000])
    (tmp_path / "r.hea").write_text("r/3 1 250 5\na 2\n~ 1\nb 2\n")
    (channel,) = io.read(tmp_path / "r").channels
    assert channel.unit == "mV"
    np.testing.assert_allclose(channel.samples, [1, 0.5, np.nan, 0.25, 2])


def test_annotations_become_an_annotation_file(tmp_path):
    notes = io.Annotation(0.5, None, "cough"), io.Annotation(300, 2, "walk")
    lead = io.Channel("II", np.zeros(80_000), 250, "mV")
    io.write(io.Recording((lead,), annotations=notes), tmp_path / "r.hea")
    written = wfdb.rdann(str(tmp_path / "r"), "note")
    assert (list(written.sample), written.aux_note) == ([125, 75_000], ["cough", "walk (for 2 s)"])
