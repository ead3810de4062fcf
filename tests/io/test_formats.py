import datetime

import edfio
import numpy as np
import pytest
import wfdb
from scipy.io import savemat

from ecgjax import io

WAVE = np.sin(np.arange(1000) / 9)
GAPPY = np.where(np.arange(1000) // 50 == 7, np.nan, WAVE)
RECORDING = io.Recording(
    (io.Channel("II", GAPPY, 250, "mV"), io.Channel("II", 900 * WAVE, 250, "uV"))
)

# Real recordings, with the sampling rate and the number of their ECG leads.
AS_SAVED = {
    "00001_lr": (100, 12),
    "03700181": (500, 1),
    "041s": (500, 3),
    "16265m.mat": (128, 1),
    "E07500.mat": (500, 12),
    "JS20000": (500, 12),
    "a103l": (250, 2),
    "mixedsignals": (249.89, 3),
    "test01_00s": (500, 4),
    "v102s": (250, 2),
}


@pytest.mark.parametrize("suffix", [".hea", ".edf", ".csv", ".tsv", ".npy"])
def test_what_is_written_reads_back(tmp_path, suffix):
    io.write(RECORDING, tmp_path / f"r{suffix}")
    channels = io.read(tmp_path / f"r{suffix}", fs=250 if suffix == ".npy" else None).channels
    for old, new in zip(RECORDING.channels, channels, strict=True):
        np.testing.assert_allclose(new.samples, old.samples, atol=1e-4 * np.nanmax(old.samples))
        assert new.fs == 250 and (suffix == ".npy" or (new.name, new.unit) == (old.name, old.unit))


@pytest.mark.parametrize("name", AS_SAVED)
def test_real_recordings_are_recognised_and_survive_wfdb_and_edf(data, tmp_path, name):
    recording = io.read(data / "as-saved" / name)
    selection, (fs, leads) = io.select_leads(recording), AS_SAVED[name]
    assert [recording.channels[i].fs for i in selection.indices] == pytest.approx([fs] * leads)
    assert not selection.notice
    io.write(recording, tmp_path / "r.hea")
    io.write(recording, tmp_path / "r.edf")
    exact = wfdb.rdrecord(tmp_path / "r", smooth_frames=False).e_p_signal
    for old, new, edf in zip(
        recording.channels, exact, io.read(tmp_path / "r.edf").channels, strict=True
    ):
        np.testing.assert_array_equal(new, old.samples)
        assert edf.fs == pytest.approx(old.fs, 1e-5)
        atol = 1e-4 * np.nanmax(np.abs(new))
        np.testing.assert_allclose(edf.samples[: new.size], old.samples, atol=atol)


def test_a_physiobank_export_has_its_gain(data):
    (channel,) = io.read(data / "as-saved/16265m.mat").channels
    assert channel.unit == "mV" and 1 < np.ptp(channel.samples) < 6


def test_an_edf_of_annotations_has_no_ecg(data):
    with pytest.raises(ValueError, match="no ECG"):
        io.select_leads(io.read(data / "as-saved/test_edfann.edf"))


def test_edf_keeps_its_header_annotations_and_stored_values(tmp_path):
    edfio.Edf(
        [
            edfio.EdfSignal(WAVE, 250, label="ECG", transducer_type="AgCl"),
            edfio.EdfSignal(30 + WAVE[:40], 10, label="Temp", physical_range=(25.3, 41)),
        ],
        patient=edfio.Patient(code="P7"),
        recording=edfio.Recording(startdate=datetime.date(2020, 2, 3)),
        starttime=datetime.time(4, 5, 6),
        annotations=[edfio.EdfAnnotation(1.5, None, "cough")],
    ).write(tmp_path / "in.edf")
    io.write(io.read(tmp_path / "in.edf"), tmp_path / "out.edf")
    assert (tmp_path / "out.edf").read_bytes() == (tmp_path / "in.edf").read_bytes()


@pytest.mark.parametrize("shape", [(1000,), (2, 500), (500, 2)])
def test_an_array_keeps_its_shape(tmp_path, shape):
    np.save(tmp_path / "in.npy", WAVE.reshape(shape))
    io.write(io.read(tmp_path / "in.npy", fs=100), tmp_path / "out.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), WAVE.reshape(shape))


def test_a_plain_matlab_file(tmp_path):
    savemat(tmp_path / "m.mat", {"ecg": WAVE, "Fs": 200, "t": np.arange(1000)})
    (channel,) = io.read(tmp_path / "m.mat").channels
    assert channel.fs == 200 and np.array_equal(channel.samples, WAVE)


@pytest.mark.parametrize(
    ("name", "cut", "says"),
    [
        ("r.hea", "r.dat", "claims 1,000"),
        ("r.edf", "r.edf", "claims 4"),
        ("r.npy", "r.npy", "whole"),
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, name, cut, says):
    io.write(RECORDING, tmp_path / name)
    (tmp_path / cut).write_bytes((tmp_path / cut).read_bytes()[:-900])
    with pytest.raises(ValueError, match=says):
        io.read(tmp_path / name, fs=250)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "r.csv").write_text("old")
    mixed = io.Recording((RECORDING.channels[0], io.Channel("RESP", WAVE[:100], 25)))
    with pytest.raises(ValueError, match="different rates"):
        io.write(mixed, tmp_path / "r.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def select(*names, wanted=None):
    return io.select_leads(io.Recording(tuple(io.Channel(n, WAVE, 1, "mV") for n in names)), wanted)


def test_an_ambiguous_channel_gets_a_notice_or_an_error():
    assert select("MLII", "RESP", "EEG Fpz-Cz", "Lead II", "-aVR") == ([0, 3, 4], True, "")
    for name in ("Ch2", "ECG quality"):
        indices, _, notice = select("ECG", name)
        assert indices == [0] and f"left {name!r} unfiltered" in notice
    assert select("A1", "D1", "D2", "D4", "EKG").indices == [4]
    assert "took 'value' for ECG" in select("value").notice
    with pytest.raises(ValueError, match="'Ch1', 'Ch2'.*--leads"):
        select("Ch1", "Ch2")
    assert select("Ch1", "Ch2", "RESP", wanted=["ch2", "2"]).indices == [1, 2]
