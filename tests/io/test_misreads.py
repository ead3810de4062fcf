"""Files in which other data could be mistaken for a lead, or for the sampling rate."""

import struct

import h5py
import numpy as np
import pydicom
import pytest
from scipy.io import savemat

from ecgjax import io
from ecgjax.io import formats
from tests.io import exports
from tests.io.exports import COUNT, A, B

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NUMBERS = np.arange(COUNT)
TIMES = NUMBERS / 250


def assert_read(path, *leads, fs=250, **options):
    recording = io.read(path, **options)
    chosen = [recording.channels[index] for index in io.select_leads(recording).indices]
    assert [channel.fs for channel in chosen] == pytest.approx([fs] * len(leads), rel=1e-3)
    np.testing.assert_array_equal([channel.samples for channel in chosen], leads)


@pytest.mark.parametrize(
    ("padding", "at", "is_gap"),
    [
        (0, np.s_[100:130], False),
        (0, np.s_[:1], False),
        (0, np.s_[100:400], True),
        (0, np.s_[-40:], True),
        (0, np.s_[:40], True),
        (-32768, np.s_[100:101], True),
        (9999, np.s_[100:102], True),
    ],
)
def test_dicom_padding_is_a_gap_only_where_it_cannot_be_a_sample(tmp_path, padding, at, is_gap):
    values, gaps = np.where(NUMBERS % 50 == 45, 0, A), np.zeros(COUNT, bool)
    values[at], gaps[at] = padding, is_gap
    exports.dicom(path := tmp_path / "a.dcm", signals=(values,))
    dataset = pydicom.dcmread(path)
    dataset.WaveformSequence[1].add_new("WaveformPaddingValue", "OW", struct.pack("<h", padding))
    dataset.save_as(path)
    assert_read(path, np.where(gaps, np.nan, 5 * values + 10), 5 * B + 10, fs=500)


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("", (NUMBERS, TIMES, A)),
        ("", (A, 4 * NUMBERS + 77)),
        ("", (NUMBERS % 256, 4000 * NUMBERS, A)),
        ("time (s),ECG", (TIMES, A)),
        ("time,ECG", (4 * NUMBERS, A)),
        ("ECG,aika", (A, TIMES)),
    ],
    ids=range(6),
)
def test_times_override_a_sampling_rate_in_a_comment(tmp_path, heading, columns):
    rows = ["# Sample rate: ~400 Hz", heading, *zip(*columns, strict=True)]
    exports.put(tmp_path / "a.txt", rows, ",")
    with pytest.warns(UserWarning, match="400 Hz, but its times give 250 Hz"):
        assert_read(tmp_path / "a.txt", A)


def test_a_counter_is_not_read_as_times(tmp_path):
    exports.put(tmp_path / "a.txt", ["# fs = 400", *zip(NUMBERS, A, strict=True)])
    assert_read(tmp_path / "a.txt", A, fs=400)


@pytest.mark.parametrize(
    "content",
    [
        {"data": np.c_[TIMES, A, B]},
        {"data": np.c_[A, B, TIMES].T.astype(np.float32), "Fs": 500},
        {"data": np.c_[NUMBERS, A, B], "Fs": 250},
        {"s": np.c_[A, B], "x": TIMES},
        {"study": {"ecg": np.c_[A, B], "srate": 250, "who": "", "none": np.zeros((0, 0))}},
        {"a": {"b": {"data": np.c_[A, B], "times": 4.0 * NUMBERS}, "info": {"fs": 250}}},
        {"a": {"ecg": np.c_[A, B]}, "mask": np.sign(A), "fs": 250},
        {"cell": np.array([[np.c_[A, B], "text"]], object), "fs": 250},
    ],
    ids=range(8),
)
@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_times_and_internal_storage_are_not_leads(tmp_path, content, compressed):
    savemat(path := tmp_path / "a.mat", content, do_compression=compressed)
    storage = struct.pack("<12I", 6, 8, 9, 0, 5, 8, 1, 800, 1, 0, 2, 800) + A.tobytes()[:800]
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 14, len(storage)) + storage)
    assert_read(path, A, B)


def test_each_struct_is_a_recording_with_its_own_rate(tmp_path):
    both = np.array([(A, 250), (B, 500)], [("ecg", object), ("fs", object)])
    savemat(tmp_path / "a.mat", {"subjects": both})
    assert_read(tmp_path / "a.mat", A, part=1)
    assert_read(tmp_path / "a.mat", B, fs=500, part=2)


def test_a_struct_in_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["study/x"], file["study/fs"], file["#subsystem#/ecg"] = [A], [[250.0]], [B]
    assert_read(path, A)


def test_times_in_an_npy_stay_in_their_column(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[TIMES, A])
    assert_read(tmp_path / "a.npy", A)
    io.write(io.read(tmp_path / "a.npy"), tmp_path / "b.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), np.c_[TIMES, A])


@pytest.mark.parametrize("delimiter", [",", ", ", " ", "\t", ";"])
@pytest.mark.parametrize(
    "form", ["{a}", "{a}{d}\n", "Sample rate: 250 Hz\nECG{d}{a}\n", "{t}\n{a}"]
)
def test_samples_along_a_line_are_one_lead(tmp_path, delimiter, form):
    a, t = (delimiter.join(map(str, x)) for x in (A / 100, TIMES))
    (tmp_path / "a.txt").write_text(form.format(a=a, t=t, d=delimiter))
    (lead,) = io.read(tmp_path / "a.txt", fs=250).channels
    np.testing.assert_array_equal(lead.samples, A / 100)


def test_the_first_sample_of_a_line_is_not_read_as_its_name(tmp_path):
    exports.put(path := tmp_path / "a.txt", [["", *A]], ",")
    np.testing.assert_array_equal(io.read(path, fs=250).channels[0].samples, [np.nan, *A])
    for first in ("#DIV/0!", "about 0.5"):
        exports.put(path, [[first, *A]], ",")
        with pytest.raises(ValueError, match="no sample and no name"):
            io.read(path, fs=250)


def test_long_lines_are_leads_if_few_and_of_equal_length(tmp_path):
    (path := tmp_path / "a.txt").write_text(f"{A.tolist()}\n{B.tolist()}\n")
    np.testing.assert_array_equal([c.samples for c in io.read(path, fs=250).channels], [A, B])
    for rows in ([A, B[:-5]], [A] * 70):
        exports.put(path, rows, ",")
        with pytest.raises(ValueError, match="time may run along"):
            io.read(path, fs=250)


def test_a_biopac_acq_file_intact_and_truncated(data, tmp_path):
    whole = np.fromfile(data / "as-saved/r42_test.acq", np.uint8)
    whole.tofile(path := tmp_path / "renamed.bin")
    recording = io.read(path)
    assert io.select_leads(recording).indices == [0] and recording.annotations[1].onset == 3.881
    assert [(c.fs, len(c.samples)) for c in recording.channels] == [(1000, 7901)] * 4
    for cut in (100, 3500, whole.size // 2):
        whole[:cut].tofile(path)
        with pytest.raises(ValueError, match="headers|claims"):
            formats.read_all(path, None)


@pytest.mark.parametrize(
    ("current", "original"),
    [
        ("curr_sample_rate", "org_sample_rate"),
        ("fs_current", "fs_original"),
        ("CurrentSamplingRate", "OriginalSamplingRate"),
        ("sampling_frequency", "sampling_frequency_original"),
    ],
)
def test_the_sampling_rate_before_resampling_is_ignored(tmp_path, current, original):
    savemat(
        path := tmp_path / "r.mat", {"ecg": np.sin(np.arange(999)), original: 500, current: 125}
    )
    assert io.read(path).channels[0].fs == 125
    savemat(path, {"ecg": np.sin(np.arange(999)), original: 500})
    with pytest.raises(ValueError, match="rate is unknown"):
        io.read(path)
