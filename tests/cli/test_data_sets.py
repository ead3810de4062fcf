"""Data sets: files that hold many records in one array."""

import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

import ecgjax
from ecgjax.bulk import sets
from ecgjax.io import boxes, containers, datasets
from tests import signals
from tests.cli.helpers import run
from tests.signals import FS

pytestmark = [
    pytest.mark.xdist_group("sets"),
    pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning"),
]
CLEAN = np.tile(np.outer([1, -0.6], signals.drawn(seconds=10)), (9, 1, 1))
RECORDS = signals.with_noise(CLEAN, 10).astype(np.float32)
USUAL = "--fs", FS, "--axes", "record,lead,time"


@pytest.fixture(autouse=True)
def in_small_pieces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets, "PIECE", 3 * RECORDS[0].size)
    monkeypatch.setattr(boxes, "MAX_VALUES", 5000)


def denoise(*words, code=0):
    return run("denoise", *words, "--method", "lms", "-o", "out", code=code).output


def expected(records=RECORDS):
    return ecgjax.denoise(records, FS, "lms", lead_axis=1)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (2, 1, 0), (1, 0, 2), (1, 2, 0)])
def test_axes_in_any_order(axes, order):
    np.save("set.npy", np.array(RECORDS.transpose(axes), ">f4", order=order))
    denoise("set.npy", "--fs", FS, "--axes", ",".join(datasets.AXES[axis] for axis in axes))
    output = np.load("out/set.npy")
    assert output.dtype == ">f4" and np.isfortran(output) == (order == "F")
    np.testing.assert_allclose(output, expected().transpose(axes), atol=1e-4)


def test_an_npz_keeps_its_other_arrays_and_unpickles_none(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, ("sprung", "w")

    np.savez_compressed("set.npz", y=np.arange(9), x=RECORDS, fs=FS, notes=np.array([Trap()]))
    denoise("set.npz", "--axes", "record,lead,time")
    np.testing.assert_allclose(np.load("out/set.npz")["x"], expected(), atol=1e-4)
    with zipfile.ZipFile("set.npz") as before, zipfile.ZipFile("out/set.npz") as after:
        assert before.namelist() == after.namelist()
        assert all(before.read(name) == after.read(name) for name in ("y.npy", "notes.npy"))
    assert "no array of numbers 'notes'" in denoise("set.npz", "--variable", "notes", code=1)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("dtype", [np.float64, np.uint16])
def test_hdf5_keeps_its_other_contents(dtype):
    stored = (200 * RECORDS + 2000).astype(dtype)
    with h5py.File("set.h5", "w") as file:
        file.create_dataset("a/x", data=stored, chunks=(2, 1, 100), compression="gzip")
        file["a/x"].attrs.update(unit="µV", fs=FS, leads=["I", "II"])
        file["medians"], file.attrs["site"] = RECORDS[..., :100], np.bytes_("here")
        file["away"] = h5py.ExternalLink("absent.h5", "/x")
    assert "a/x (9, 2, 1280), medians" in denoise("set.h5", *USUAL, code=1)
    assert "128 Hz, not the 99" in denoise(
        "set.h5", *USUAL, "--variable", "a/x", "--fs", 99, code=1
    )
    denoise("set.h5", *USUAL[2:], "--variable", "/a/x")
    with h5py.File("out/set.h5") as file:
        x = file["a/x"]
        np.testing.assert_allclose(x, expected(stored), atol=0.02)
        assert (x.chunks, x.compression, x.dtype.kind) == ((2, 1, 100), "gzip", "f")
        assert (x.attrs["unit"], [*x.attrs["leads"]]) == ("µV", ["I", "II"])
        np.testing.assert_array_equal(file["medians"], RECORDS[..., :100])
        assert file.attrs["site"] == b"here" and file.get("away", getlink=True).path == "/x"


def test_no_other_file_is_read(tmp_path):
    with h5py.File("other.h5", "w") as file:
        file["x"] = RECORDS
    RECORDS.tofile("raw.bin")
    with h5py.File("set.h5", "w") as file:
        file["link"], file["group"] = (h5py.ExternalLink("other.h5", at) for at in ("/x", "/"))
        file["soft"], file["loop"] = h5py.SoftLink("/link"), file["/"]
        file.create_dataset("raw", RECORDS.shape, "f4", external="raw.bin")
        layout = h5py.VirtualLayout(RECORDS.shape, "f4")
        layout[:] = h5py.VirtualSource("other.h5", "x", RECORDS.shape)
        file.create_virtual_dataset("virtual", layout)
    for name in ("link", "group/x", "soft", "raw", "virtual"):
        assert "links are not followed" in denoise("set.h5", *USUAL, "--variable", name, code=1)
    assert "it has none" in denoise("set.h5", *USUAL, code=1)
    assert not [*tmp_path.glob("out/*")]


def test_what_is_past_the_limit_is_refused(monkeypatch):
    with h5py.File("hollow.h5", "w") as file:
        file.create_dataset("x", (10**7, 12, 5000), "f4", chunks=True)
    assert "past the limit" in denoise("hollow.h5", *USUAL, code=1)
    monkeypatch.setattr(containers, "MAX_BYTES", RECORDS.nbytes)
    np.save("set.npy", RECORDS)
    np.savez_compressed("packed.npz", x=RECORDS[:1], other=0 * RECORDS)
    assert "it has 0 GiB, past" in denoise("set.npy", *USUAL, code=1)
    assert "it unpacks to" in denoise("packed.npz", *USUAL, code=1)


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["--fs", FS], 1, "--axes record,time,lead"),
        (USUAL[2:], 1, "--fs"),
        (["--axes", "record,record,time"], 2, "each once"),
        (["--fs", FS, "--axes", "record,time"], 1, "names 2 axes"),
        (["--fs", FS, "--axes", "record,time,lead"], 1, "is that their order"),
        ([*USUAL, "--leads", "II"], 1, "numbers from 0 to 1"),
        ([*USUAL, "--format", "csv"], 1, "keeps its format"),
    ],
)
def test_an_impossible_request_gives_a_reason_and_leaves_no_files(tmp_path, words, code, message):
    np.save("set.npy", RECORDS)
    assert message in denoise("set.npy", *words, code=code)
    assert not [*tmp_path.glob("out/*")]


def test_what_cannot_be_filtered_or_was_not_chosen_passes_through():
    records = RECORDS.copy()
    records[4], records[7] = np.nan, 5
    np.save("set.npy", records)
    printed = denoise("set.npy", *USUAL, "--leads", 1)
    assert all(f"record {index}: could not be filtered" in printed for index in (4, 7))
    output = np.load("out/set.npy")
    np.testing.assert_array_equal(output[[4, 7]], records[[4, 7]])
    np.testing.assert_array_equal(output[:, 0], records[:, 0])
    np.testing.assert_allclose(output[:4, 1:], expected(records[:4, 1:]), atol=1e-4)


@pytest.mark.parametrize("ecgs", [0, 1])
def test_a_data_set_of_noise_fails_even_if_a_record_passes_for_an_ecg(ecgs):
    records = np.random.default_rng(0).standard_normal((18, *RECORDS.shape[1:]))
    records[:ecgs] = RECORDS[:ecgs]
    np.save("set.npy", records)
    assert "no heart was found in most or all records" in denoise("set.npy", *USUAL, code=1)


@pytest.mark.parametrize(("ecgs", "others"), [(1, "flat"), (1, "missing"), (2, "noise")])
def test_a_data_set_passes_with_an_ecg_in_a_fifth_of_the_records_with_a_signal(ecgs, others):
    noise = np.random.default_rng(1).standard_normal(RECORDS.shape)
    records = noise * {"flat": 0, "missing": np.nan, "noise": 1}[others]
    records[-ecgs:] = RECORDS[-ecgs:]
    np.save("set.npy", records)
    assert "no heart was found" not in denoise("set.npy", *USUAL)


@pytest.mark.parametrize("changed", [False, True])
def test_an_interrupted_run_resumes_unless_its_input_has_changed(tmp_path, monkeypatch, changed):
    def stopping(*arguments):
        seen.append(arguments)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return denoise_job(*arguments)

    seen, denoise_job = [], sets.denoising.denoise_job
    monkeypatch.setattr(sets.denoising, "denoise_job", stopping)
    np.savez("set.npz", x=-RECORDS if changed else RECORDS)
    denoise("set.npz", *USUAL, code=130)
    assert not (tmp_path / "out/set.npz").exists()
    if changed:
        np.savez("set.npz", x=RECORDS)
    assert ("going on from record 6" in denoise("set.npz", *USUAL)) != changed
    assert len(seen) == (6 if changed else 4)
    np.testing.assert_allclose(np.load("out/set.npz")["x"], expected(), atol=1e-4)
    assert {path.name for path in tmp_path.glob("out/*")} == {"set.npz", ".ecgjax"}
    assert "already done" in denoise("set.npz", *USUAL)


@pytest.mark.parametrize("protocol", range(6))
def test_a_pickle_is_refused_as_one(tmp_path, protocol):
    for name, content in {"a.npy": RECORDS, "b.npz": {"x": RECORDS}, "c.npy": [RECORDS]}.items():
        (tmp_path / name).write_bytes(pickle.dumps(content, protocol))
    np.save("d.npy", np.array([RECORDS[0], RECORDS[1, 0], None], object))
    assert denoise("a.npy", "b.npz", "c.npy", "d.npy", *USUAL, code=1).count("no pickle") == 4
    assert denoise("a.npy", "d.npy", "--fs", FS, code=1).count("no pickle") == 2


def test_a_damaged_member_of_an_npz_is_refused_before_the_filtering(tmp_path, monkeypatch):
    np.savez("set.npz", x=RECORDS, y=np.r_[np.zeros(9000), 1.25])
    whole = (tmp_path / "set.npz").read_bytes()
    (tmp_path / "set.npz").write_bytes(whole.replace(np.float64(1.25).tobytes(), bytes(8)))
    monkeypatch.setattr(sets, "job_of", None)
    assert "Bad CRC-32 for file 'y.npy'" in denoise("set.npz", *USUAL, code=1)


@pytest.mark.parametrize(
    ("length", "chunk", "sizes"),
    [(1280, 1, [3, 3, 3]), (64, 1, [3, 3, 3]), (1280, 2, [2, 2, 2, 2, 1]), (1280, 9, [3, 3, 3])],
)
def test_a_piece_is_sized_by_its_padded_records_and_cuts_no_chunk(tmp_path, length, chunk, sizes):
    records = RECORDS[..., :length]
    with h5py.File("set.h5", "w") as file:
        file.create_dataset("x", data=records, chunks=(chunk, 1, 50), compression="gzip")
    with datasets.opened(
        tmp_path / "set.h5", datasets.Choice(datasets.AXES), FS, tmp_path
    ) as found:
        pieces = [*map(found.read, found.pieces())]
        assert all(piece.start % found.records_in_chunk == 0 for piece in found.pieces())
    assert [*map(len, pieces)] == sizes
    np.testing.assert_array_equal(np.concatenate(pieces), records)


def test_measure_gives_a_row_for_each_record(tmp_path):
    records = RECORDS.copy()
    records[4] = np.nan
    (tmp_path / "in").mkdir()
    np.save("in/set.npy", records.mT)
    (tmp_path / "in/labels.csv").write_text("id,label\n1,a\n")
    run("measure", "in", "--fs", FS, "--axes", "record,time,lead", "-o", "t.csv")
    table = pd.read_csv("t.csv")
    assert table["name"].tolist() == [f"set_record{index}" for index in range(9)]
    times = ecgjax.intervals(ecgjax.delineate(records, FS, lead_axis=1))
    np.testing.assert_allclose(table["QT (ms)"], times.qt, atol=0.1)
    assert table["beats"].tolist() == [12] * 4 + [0] + [12] * 4


@pytest.mark.parametrize("ending", ["npz", "h5"])
def test_measure_names_the_rows_by_the_set_s_own_identifiers(tmp_path, ending):
    arrays = {"ecg": RECORDS[:3], "exam": np.array([[70.0], [8], [1e9]]), "short": np.arange(2)}
    if ending == "npz":
        np.savez("set.npz", **arrays, text=["a/b", "=c", "d"])
    else:
        with h5py.File("set.h5", "w") as file:
            file.update(arrays | {"text": ["a/b", "=c", "d"]})
    words = "measure", f"set.{ending}", *USUAL, "-o", "t.csv", "--overwrite", "--id-variable"
    run(*words, "exam")
    assert pd.read_csv("t.csv", dtype=str)["name"].tolist() == ["70", "8", "1000000000"]
    run(*words, "text", "--annotations", "marks")
    assert pd.read_csv("t.csv")["name"].tolist() == ["a/b", "'=c", "d"]
    assert {path.stem for path in tmp_path.glob("marks/*")} == {"set_a_b", "set__c", "set_d"}
    for name in ("short", "absent", "ecg"):
        assert "an array of 3 numbers or texts" in run(*words, name, code=1).output
