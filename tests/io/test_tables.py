"""Every form in which people save a table must give the same result as the plain CSV file."""

import numpy as np
import pandas as pd
import pytest

from ecgjax import io

COUNT = 1500
SAMPLES = np.random.default_rng(0).normal(0, 0.6, (COUNT, 2)).round(3)
TIME = np.arange(COUNT) / 360


def lines(row="{t:.6f},{a},{b}", time=TIME):
    cases = enumerate(zip(time, SAMPLES, strict=True))
    return "".join(row.format(i=i, t=t, ms=1000 * t, a=a, b=b) + "\n" for i, (t, (a, b)) in cases)


HEADER, BODY = "time (s),II (µV),V1 (µV)\n", lines()
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "legacy code page": CLEAN.encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons and decimal commas": GERMAN.encode(),
    "sep line": f"sep=;\n{GERMAN}".encode(),
    "quoted decimal commas": ('"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1]).encode(),
    "title rows": f"Export, ward 3\n2026-01-05\n\n{CLEAN}".encode(),
    "units row": f"time,II,V1\ns,µV,µV\n{BODY}".encode(),
    "comment header": f"# {CLEAN}".encode(),
    "empty rows": (HEADER + "\n" + BODY.replace("\n1.0", "\n,,\n\n1.0") + ",,\n\n").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "true minus signs": CLEAN.replace("-", "−").encode(),
    "full-width signs": CLEAN.replace("(", "（").replace(")", "）").encode(),
    "footer": f"{CLEAN}End of export\n".encode(),
    "index column": f",{HEADER}{lines('{i},{t:.6f},{a},{b}')}".encode(),
    "rounded times": (HEADER + lines("{t:.3f},{a},{b}")).encode(),
    "milliseconds": f"time_ms,II [µV],V1 [µV]\n{lines('{ms:.0f},{a},{b}')}".encode(),
    "Unix times": (HEADER + lines("{t:.4f},{a},{b}", TIME + 1.79e9)).encode(),
    "ISO times": (HEADER + lines("2026-01-05T10:00:{t:09.6f}Z,{a},{b}")).encode(),
    "PhysioBank": (
        "'Elapsed time','II','V1'\n'hh:mm:ss.mmm','µV','µV'\n" + lines("'0:{t:06.3f}',{a},{b}")
    ).encode(),
    "PhysioBank with dates": (
        "'Time and date','II','V1'\n'hh:mm:ss.mmm dd/mm/yyyy','µV','µV'\n"
        + lines("'[08:04:{t:06.3f} 15/08/1994]',{a},{b}")
    ).encode(),
}


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return io.read(tmp_path / "t.csv", **options).channels


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(tmp_path, form):
    channels = read(tmp_path, FORMS[form])
    assert [(c.name, c.unit, c.fs) for c in channels] == [("II", "µV", 360), ("V1", "µV", 360)]
    np.testing.assert_array_equal(np.column_stack([c.samples for c in channels]), SAMPLES)


@pytest.mark.parametrize(
    ("content", "fs"),
    [
        (BODY, None),
        (BODY.replace(",", "  "), None),
        (lines("{a},{b}"), 360),
        ("0,1\n" + lines("{a},{b}"), 360),
        ("sample,,\n" + lines("{i},{a},{b}"), 360),
    ],
    ids=["times", "spaces", "bare", "pandas", "sample numbers"],
)
def test_no_names(tmp_path, content, fs):
    channels = read(tmp_path, content, fs=fs)
    assert [(c.name, c.fs) for c in channels] == [("", 360)] * 2
    np.testing.assert_array_equal(np.column_stack([c.samples for c in channels]), SAMPLES)


@pytest.mark.parametrize("mark", ".,")
def test_a_smartwatch(tmp_path, mark):
    preamble = 'Name,A B\nDate of Birth,"Jan 1, 1980"\nSoftware Version,1.90\n'
    preamble += "Sample Rate,512 hertz\n,\n\nLead,Lead I\nUnit,µV\n\n"
    (channel,) = read(tmp_path, preamble + lines("{a}").replace(".", mark))
    assert (channel.name, channel.unit, channel.fs) == ("Lead I", "µV", 512)
    np.testing.assert_array_equal(channel.samples, SAMPLES[:, 0])


def test_empty_cells_are_missing_samples(tmp_path):
    first, second = read(tmp_path, "t (s),I,II\n0,1,\n0.01,,2\n0.02,NA,3\n0.03,4,-\n0.04,5,6\n")
    np.testing.assert_array_equal(first.samples, [1, np.nan, np.nan, 4, 5])
    np.testing.assert_array_equal(second.samples, [np.nan, 2, 3, np.nan, 6])
    assert np.isnan(read(tmp_path, "I,II\n1,\n2,\n3,\n", fs=100)[1].samples).all()
    lone = pd.DataFrame({"ecg": [1, np.nan, 3]}).to_csv(index=False)
    np.testing.assert_array_equal(read(tmp_path, lone, fs=100)[0].samples, [1, np.nan, 3])


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("I,II\n" + lines("{a},{b}"), "rate is unknown.*--fs"),
        ("time,I,II\n" + lines("{i},{a},{b}"), "unit of 'time'"),
        (HEADER + lines(time=TIME + (TIME > 2) * 1e5), "jump"),
        (HEADER + lines(time=TIME**1.1), "uneven"),
        (CLEAN.replace("\n1.000000,", "\n1.000000,x"), "line 362"),
        (CLEAN.replace("\n1.000000,", "\n1.000000,7,"), "line 362"),
        (CLEAN.replace("\n0.000000,", "\n#DIV/0!,"), "line 2 "),
        ("12,5\n13,7\n11,2\n" * 9, "decimal comma"),
        (b"PK\x03\x04\x00\x01\x02\x03\x04\x05\x06\x07", "not a text table"),
        (HEADER, "no column of numbers"),
        ("", "empty"),
    ],
    ids=range(11),
)
def test_an_unreadable_table_gives_the_cause(tmp_path, content, says):
    with pytest.raises(ValueError, match=says):
        read(tmp_path, content)


@pytest.mark.parametrize("lost", [1, 2, 73])
@pytest.mark.parametrize("row", ["{t:.6f},{a},{b}", "05.01.2026 10:00:{t:09.6f},{a},{b}"])
def test_times_that_jump_are_a_gap(tmp_path, lost, row):
    with pytest.warns(UserWarning, match=f"^{lost} samples are missing"):
        channel, _ = read(tmp_path, HEADER + lines(row, TIME + (TIME > 2) * lost / 360))
    assert channel.fs == 360
    np.testing.assert_array_equal(channel.samples, np.insert(SAMPLES[:, 0], [721] * lost, np.nan))


def test_times_that_jitter_give_a_fitted_rate(tmp_path):
    late = np.random.default_rng(0).uniform(0, 0.008, COUNT)
    channel, _ = read(tmp_path, HEADER + lines(time=np.sort(TIME + late)))
    assert channel.fs == pytest.approx(360, 2e-3)
    np.testing.assert_array_equal(channel.samples, SAMPLES[:, 0])


@pytest.mark.parametrize(("fs", "wait"), [(500, 0.5), (360, 0.7), (360, 1.5), (1000, 1.3)])
def test_stalls_are_found_in_times_of_whole_milliseconds(tmp_path, fs, wait):
    waits = wait * (np.random.default_rng(0).random(count := 8 * COUNT) < 0.02)
    times = (np.arange(count) + waits.cumsum()) / fs
    rows = (f"{1000 * t:.0f},{n % 7}\n" for n, t in enumerate(times))
    with pytest.warns(UserWarning, match="samples are missing"):
        (channel,) = read(tmp_path, "time (ms),II\n" + "".join(rows))
    places = np.flatnonzero(np.isfinite(channel.samples))
    np.testing.assert_allclose(places / channel.fs, times, atol=2 / fs)
    assert channel.fs == pytest.approx(fs, 3e-3)


@pytest.mark.parametrize("jitter", [0, 0.02])
@pytest.mark.parametrize(("count", "longest"), [(6, 0.45), (60, 0.45), (40, 3.5), (60, 2)])
def test_stalls_of_parts_of_a_sample_keep_each_row_at_its_time(tmp_path, count, longest, jitter):
    rng, waits = np.random.default_rng(count), np.zeros(COUNT)
    waits[rng.choice(np.arange(100, 500), count, replace=False)] = rng.uniform(0.3, longest, count)
    times = TIME + (waits.cumsum() + jitter * rng.standard_normal(COUNT)) / 360
    with pytest.warns(UserWarning, match="samples are missing"):
        channel, _ = read(tmp_path, HEADER + lines(time=times))
    places = np.flatnonzero(np.isfinite(channel.samples))
    np.testing.assert_array_equal(channel.samples[places], SAMPLES[:, 0])
    np.testing.assert_allclose(places / channel.fs, times, atol=1 / 360)
    assert channel.fs == pytest.approx(360, 1e-3)


def test_a_rate_that_contradicts_the_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="360 Hz, not the 250"):
        read(tmp_path, CLEAN, fs=250)


def test_names_stay_text_in_a_spreadsheet_and_labels_pass_through(tmp_path):
    (tmp_path / "in.csv").write_text("time (s),-aVR,=1+1,note\n" + lines("{t:.6f},{a},{b},rest"))
    io.write(io.read(tmp_path / "in.csv"), tmp_path / "out.csv")
    header, first = (tmp_path / "out.csv").read_text().splitlines()[:2]
    assert header == "time (s),'-aVR,'=1+1,note" and first.endswith(",rest")
    assert [c.name for c in io.read(tmp_path / "out.csv").channels] == ["-aVR", "=1+1"]


@pytest.mark.parametrize("negative", ["({})", "{}-"])
@pytest.mark.parametrize("sizes", [("0.25", "0.5"), ("25", "50")])
def test_a_lead_with_accounting_style_negatives_is_not_read_as_text(tmp_path, negative, sizes):
    rows = [f"0.1,{sizes[0] if i % 5 == 0 else negative.format(sizes[1])}\n" for i in range(100)]
    (path := tmp_path / "a.csv").write_text("I,II\n" + "".join(rows))
    with pytest.raises(ValueError, match="may be a negative number"):
        io.read(path, fs=250)


def test_labels_in_brackets_are_text(tmp_path):
    (path := tmp_path / "a.csv").write_text("II,mark\n" + "0.1,(1)\n0.2,(2)\n" * 50)
    assert [channel.name for channel in io.read(path, fs=250).channels] == ["II"]


@pytest.mark.parametrize("beat", [[512, 700, 990, 1008, 1023, 870], [-20, 310, 1500, -1400, -400]])
def test_thousands_separators_are_not_read_as_decimal_points(tmp_path, beat):
    rows = [f"{i};{x:,}\n".replace(",", ".") for i, x in enumerate(beat * 50)]
    (path := tmp_path / "a.csv").write_text("sample;II\n" + "".join(rows))
    with pytest.warns(UserWarning, match="points in 'II' for thousands"):
        assert io.read(path, fs=250).channels[0].samples.tolist() == beat * 50


@pytest.mark.parametrize(
    "beat", [[12, 12.333, 12.667, 13, 900, 40], [1.125, 2.375, -999, 1.125], [1.125, np.nan, 900]]
)
def test_fractions_among_whole_numbers_stay_fractions(tmp_path, beat):
    (path := tmp_path / "a.csv").write_text("II\n" + "".join(f"{x:g}\n" for x in [*beat, 2] * 50))
    np.testing.assert_array_equal(io.read(path, fs=250).channels[0].samples, [*beat, 2] * 50)
