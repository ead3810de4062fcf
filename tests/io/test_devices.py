"""Each device's export is read as it was written, or refused with an error that gives the cause."""

import sys
import tracemalloc
import zlib

import numpy as np
import pytest
import wfdb

from ecgjax import io
from ecgjax.io import datakit, formats, markup
from tests.io import exports
from tests.io.exports import EXPORTS, PATIENT, A, B

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRIALS = 12
TEXTS = [name for name in EXPORTS if name.endswith((".txt", ".csv", ".log", ".xml"))]
RESAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Unix line ends": lambda text: text.replace("\r\n", "\n").encode(),
    "old Mac line ends": lambda text: text.replace("\r\n", "\r").encode(),
    "empty rows": lambda text: (text.replace("\r\n", "\r\n\r\n") + "\r\n").encode(),
}


def check(path, expected):
    recording = io.read(path, fs=expected.given_fs)
    chosen = [recording.channels[i] for i in io.select_leads(recording, expected.leads).indices]
    assert [(c.name, c.unit) for c in chosen] == [(name, expected.unit) for name in expected.ecg]
    for channel, samples in zip(chosen, expected.ecg.values(), strict=True):
        assert channel.fs == pytest.approx(expected.fs, 5e-3 if "arduino" in path.name else 1e-5)
        np.testing.assert_allclose(channel.samples, samples, rtol=1e-6)
    start = recording.start_time and f"{recording.start_date} {recording.start_time}"
    assert start == expected.start
    return recording


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_whatever_its_extension(tmp_path, name):
    expected = EXPORTS[name](tmp_path / name)
    check(tmp_path / name, expected)
    check((tmp_path / name).rename(tmp_path / f"{name}.bak"), expected)


@pytest.mark.parametrize("name", TEXTS)
def test_an_export_that_was_saved_again_reads_the_same(tmp_path, name):
    expected = EXPORTS[name](path := tmp_path / name)
    text = path.read_bytes().decode()
    for resave in RESAVED.values():
        path.write_bytes(resave(text))
        check(path, expected)


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_written_as_wfdb_without_its_patient(tmp_path, name):
    recording = check(tmp_path / name, EXPORTS[name](tmp_path / name))
    io.write(recording, tmp_path / "out.hea")
    record = wfdb.rdrecord(tmp_path / "out", smooth_frames=False)
    assert (record.base_date, record.base_time) == (recording.start_date, recording.start_time)
    for i, channel in enumerate(recording.channels):
        assert (record.sig_name[i] or "", record.units[i]) == (channel.name, channel.unit or "NU")
        np.testing.assert_allclose(record.e_p_signal[i], channel.samples, rtol=1e-4)
    assert PATIENT not in (tmp_path / "out.hea").read_text()


@pytest.mark.parametrize("name", ["polar.txt", "shimmer.csv", "opensignals.txt"])
def test_a_gap_gives_a_warning(tmp_path, name):
    (samples,) = EXPORTS[name](tmp_path / name).ecg.values()
    with pytest.warns(UserWarning, match=f"^{np.isnan(samples).sum()} samples are missing"):
        io.read(tmp_path / name)


@pytest.mark.parametrize(
    ("write", "scale", "offset"),
    [
        (exports.withings, 1, 0),
        (exports.labchart_matlab, 1e-6, 0),
        (exports.dicom, 5, 10),
        (lambda p, signals: exports.put(p, sum(map(exports.labchart_block, signals), [])), 1, 0),
    ],
)
def test_none_of_several_recordings_is_dropped(tmp_path, write, scale, offset):
    write(path := tmp_path / "several.mat", signals=(A, B))
    with pytest.raises(ValueError, match="holds 2 recordings"):
        io.read(path)
    for part, values in enumerate((A, B), 1):
        recording = io.read(path, part=part)
        lead = recording.channels[io.select_leads(recording).indices[0]]
        np.testing.assert_allclose(lead.samples, scale * values + offset)


@pytest.mark.parametrize("name", EXPORTS)
def test_a_damaged_export_is_read_or_refused_in_little_memory(tmp_path, name):
    fs = EXPORTS[name](path := tmp_path / name).given_fs
    whole, rng = np.fromfile(path, np.uint8), np.random.default_rng(zlib.crc32(name.encode()))
    refused = 0
    for trial in range(TRIALS):
        # Damage mostly the start of the file, where the header is.
        places = (len(whole) * rng.random(rng.integers(1, 9)) ** 3).astype(int)
        damaged = whole.copy()
        damaged[places] = rng.choice([0, 127, 255, *b"9-e\n", *rng.bytes(3)], len(places))
        (whole[: places[0] * bool(trial)] if trial % 3 == 0 else damaged).tofile(path)
        tracemalloc.start()
        try:
            found = formats.read_all(path, fs)
            assert sum(len(c.samples) for r in found for c in r.channels) < 1 << 23
        except ValueError as error:
            assert len(str(error).split()) >= 3, error
            refused += 1
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 64 << 20
    assert refused


@pytest.mark.parametrize("name", [name for name in EXPORTS if not name.endswith("df")])
def test_a_file_past_its_limit_is_refused_unread(tmp_path, monkeypatch, name):
    EXPORTS[name](path := tmp_path / name)
    known = formats.FORMATS[kind := formats.format_of(path)]
    assert known.max_bytes <= 64 << 30
    small = known._replace(max_bytes=path.stat().st_size - 1, read=None)
    monkeypatch.setitem(formats.FORMATS, kind, small)
    with pytest.raises(ValueError, match="larger than the limit"):
        io.read(path)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ('<!DOCTYPE RestingECG [<!ENTITY a "b">]><RestingECG>&a;</RestingECG>', "entity 'a'"),
        ('<!DOCTYPE RestingECG [<!ENTITY a SYSTEM "other.txt">]><RestingECG>&a;', "entity 'a'"),
        ('<!DOCTYPE RestingECG SYSTEM "absent.dtd"><RestingECG>&a;</RestingECG>', "entity 'a'"),
        ('<!DOCTYPE restingecgdata [<!ENTITY a "b">]><restingecgdata>&a;', "entity 'a'"),
        ("<restingecgdata>" + "<a>" * markup.MAX_DEPTH, "nesting"),
        ("<AnnotatedECG>" + "<a>" * markup.MAX_DEPTH, "nesting"),
        ("<RestingECG><Waveform>", "not whole XML"),
    ],
    ids=range(7),
)
def test_xml_expands_nothing_and_has_a_limit_of_nesting(tmp_path, text, says):
    (tmp_path / "a.xml").write_text(text)
    with pytest.raises(ValueError, match=says):
        io.read(tmp_path / "a.xml")


def test_an_ishne_file_that_is_shorter_than_it_claims_gives_what_it_holds(tmp_path):
    expected = exports.ishne(path := tmp_path / "a.ecg", count=2**31 - 1)
    path.write_bytes(path.read_bytes()[:-3])
    with pytest.warns(UserWarning, match="claims 2,147,483,647 samples, .* cut short; all 599"):
        np.testing.assert_allclose(io.read(path).channels[1].samples, expected.ecg["V5"][:-1])
    path.write_bytes(path.read_bytes()[:523])
    with pytest.raises(ValueError, match="the file holds 0"):
        io.read(path)


@pytest.mark.parametrize("name", ["scp.scp", "philips.xml"])
def test_a_hospital_format_names_the_missing_extra(tmp_path, monkeypatch, name):
    EXPORTS[name](tmp_path / name)
    for loaded in {"ecgdatakit", *(x for x in sys.modules if x.startswith("ecgdatakit."))}:
        monkeypatch.setitem(sys.modules, loaded, None)
    with pytest.raises(ValueError, match=r"pip install 'ecgjax\[formats\]'"):
        io.read(tmp_path / name)


def test_a_hospital_file_with_too_many_samples_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(datakit, "MAX_SAMPLES", 10_000)
    exports.scp(tmp_path / "long.scp", count=2**32 - 1)
    exports.scp(tmp_path / "late.scp", second=20_000)
    exports.philips(tmp_path / "a.xml", content=exports.lzw([0, *range(256, 1000)]))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="limit of 10,000 samples"):
            io.read(path)


@pytest.mark.parametrize("name", ["example.scp", "philips_1-04.xml"])
def test_a_real_hospital_file_obeys_einthoven_and_goldberger(data, name):
    leads = {x.name: x for x in io.read(data / "as-saved" / name).channels}
    assert len(leads) == 12 and {(x.fs, x.unit) for x in leads.values()} == {(500, "uV")}
    first, second, third, right = (leads[x].samples[:5000] for x in ("I", "II", "III", "aVR"))
    assert 500 < np.ptp(second) < 3000
    np.testing.assert_allclose([third, right], [second - first, -(first + second) / 2], atol=15)


def test_openbci_with_no_heading_and_no_counter_is_refused(tmp_path):
    head = "%OpenBCI Raw EEG Data", "%Sample Rate = 250 Hz", "%Board = Cyton"
    exports.put(tmp_path / "a.txt", [*head, *([a] * 12 for a in A)], ", ")
    with pytest.raises(ValueError, match="first column is no sample index"):
        io.read(tmp_path / "a.txt")


def test_counts_that_were_saved_with_points_for_thousands_are_refused(tmp_path):
    exports.opensignals(path := tmp_path / "a.txt")
    rows = [f"{i % 16}\t0\t1\t0\t0\t7\t{x}\n" for i, x in enumerate(["512", "990", "1.008"] * 99)]
    path.write_text("".join([*path.read_text().splitlines(True)[:3], *rows]))
    with pytest.raises(ValueError, match=r"1\.008 stands beside 990"):
        io.read(path)
