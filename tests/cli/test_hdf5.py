"""HDF5 as other programs write it."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from ecgjax.bulk import sets
from ecgjax.io import boxes
from ecgjax.io.hdf5 import chunks as hdf5_gzip
from ecgjax.io.hdf5 import filters as hdf5_filters
from tests.cli.helpers import run
from tests.cli.test_data_sets import RECORDS, USUAL, denoise, expected
from tests.signals import FS

pytestmark = [
    pytest.mark.xdist_group("sets"),
    pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning"),
]
DIGITS = np.round(500 * RECORDS[:3]).astype(np.int16)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("dtype", "fill", "attributes", "options"),
    [
        ("i4", -(2**31) + 1, {"_FillValue": np.int32([-(2**31) + 1])}, {}),
        ("f4", 7777.7, {"missing_value": [-7777.7, 7777.7]}, {}),
        (">i2", -32767, {}, {"fillvalue": -32767}),
    ],
)
def test_a_fill_value_is_a_missing_sample_and_stays(dtype, fill, attributes, options):
    stored, missing = DIGITS.astype(dtype), np.zeros(DIGITS.shape, bool)
    missing[0, :, 1100:] = missing[1, 1, 300:340] = missing[2] = True
    stored[missing] = fill
    with h5py.File("set.h5", "w") as file:
        file.create_dataset("x", data=stored, **options).attrs.update(attributes)
    assert "record 2: could not be filtered" in denoise("set.h5", *USUAL)
    with h5py.File("out/set.h5") as file:
        clean = expected(np.where(missing, np.nan, DIGITS))
        np.testing.assert_allclose(file["x"], np.where(missing, np.float32(fill), clean), atol=0.05)
        assert file["x"].fillvalue == options.get("fillvalue", 0)
        if "_FillValue" in attributes:
            assert file["x"].attrs["_FillValue"].tobytes() == np.float32(fill).tobytes()


def test_measure_takes_a_fill_value_for_missing_too():
    recorded = np.arange(1280) < 900
    with h5py.File("a.h5", "w") as file:
        file["x"] = np.where(recorded, DIGITS, -32768)
        file["x"].attrs["_FillValue"] = -32768
    np.save("b.npy", np.where(recorded, DIGITS, np.nan))
    run("measure", "a.h5", "b.npy", *USUAL, "-o", "t.csv")
    np.testing.assert_array_equal(*np.split(pd.read_csv("t.csv", index_col=0).to_numpy(), 2))


@pytest.fixture(scope="module")
def complex_file(tmp_path_factory):
    """Yield a file that uses many features of HDF5, its output, and what the command printed."""
    folder = tmp_path_factory.mktemp("tangled")
    options = {"libver": "v108", "userblock_size": 1024, "track_order": True}
    with h5py.File(source := folder / "set.data", "w", **options) as file:
        file["z"], file["kind"] = np.arange(1280) / FS, np.dtype("i8")
        x = file.create_dataset("x", data=DIGITS + 2048, fillvalue=2048, track_order=True)
        assert (DIGITS == 0).any()
        file["split/train"], file["split/root"] = x, file["/"]
        file["soft"], file["away"] = h5py.SoftLink("/x"), h5py.ExternalLink("absent.h5", "/y")
        file.create_dataset("outside", (4,), "f4", external="absent.bin")
        file.create_dataset("typed", data=[1, 2], dtype=file["kind"])
        file.create_dataset("leads", (3,), h5py.string_dtype(), fillvalue="?")[:2] = "I", "II"
        file[b"caf\xe9"] = file["split"].attrs[b"\xb5"] = 5
        packed = {"chunks": (4,), "compression": 40000, "allow_unknown_filter": True}
        file.create_dataset("packed", (4,), "i2", **packed).id.write_direct_chunk((0,), b"secret")
        file["z"].make_scale("time"), x.dims[2].attach_scale(file["z"])
        file["split"].attrs["main"], file.attrs["part"] = x.ref, x.regionref[1, 0, 5:9]
        file["gone"] = 1
        references = [x.ref, file["split"].ref, h5py.Reference(), file["gone"].ref]
        file.create_dataset("all", data=references, dtype=h5py.ref_dtype, compression="gzip")
        file["row"] = np.array((7, x.ref), [("n", "i4"), ("array", h5py.ref_dtype)])
        for owner in (x, file["typed"], file):
            owner.attrs.update(long=np.arange(20_000), text="µV", latin=b"\xb5V", names=["I", "II"])
            owner.attrs.update(fixed=np.bytes_("a\0b"), none=h5py.Empty("f4"), flag=True, empty=[])
            owner.attrs["pair"] = np.array(("a", 2), [("s", h5py.string_dtype()), ("n", ">i2")])
        x.attrs["valid_range"] = 0, 4095
        del file["gone"]
    with source.open("rb+") as file:
        file.write(b"a user block".ljust(1024, b"."))
    words = "--variable", "split/train", "--method", "lms", "-o", folder / "out"
    printed = run("denoise", source, *USUAL, *words).output
    with h5py.File(source) as before, h5py.File(folder / "out/set.data") as after:
        yield before, after, printed


def test_links_references_and_scales_lead_to_the_clean_array(complex_file):
    _, file, _ = complex_file
    x, part = file["x"], file.attrs["part"]
    np.testing.assert_allclose(x, expected(DIGITS + 2048), atol=0.05)
    ways = "split/train", "split/root/x", "soft", file["split"].attrs["main"], part
    assert all(file[way] == x for way in (*ways, file["all"][0], file["row"][()]["array"]))
    assert file[file["all"][1]] == file["split"] and not any(file["all"][2:])
    np.testing.assert_array_equal(x[part].ravel(), x[1, 0, 5:9])
    assert x.dims[2]["time"] == file["z"] and h5py.h5ds.is_attached(x.id, file["z"].id, 2)


def test_the_raw_samples_are_gone_and_all_else_is_there(complex_file):
    before, after, printed = complex_file
    old, new = (Path(file.filename).read_bytes() for file in (before, after))
    raw = before["x"][0, 0].tobytes()
    assert raw in old and raw not in new
    assert new[:1024] == old[:1024] and after.userblock_size == 1024
    assert [*after["/"]] == [*before["/"]] and after.get("away", getlink=True).path == "/y"
    assert after["packed"].id.read_direct_chunk((0,))[1] == b"secret"
    assert after["outside"].external == before["outside"].external
    assert (after["typed"][1], after[b"caf\xe9"][()], after["split"].attrs[b"\xb5"]) == (2, 5, 5)
    assert [*after["leads"], after["leads"].fillvalue] == [b"I", b"II", b"?", b"?"]
    assert "hides them for its valid_range" in printed


@pytest.mark.parametrize("name", ["x", "typed", "/"])
def test_every_attribute_is_copied(complex_file, name):
    before, after = (file[name].attrs for file in complex_file[:2])
    assert [*after] == [*before]
    for key in set(before) - {"DIMENSION_LIST", "part"}:
        assert after.get_id(key).get_type() == before.get_id(key).get_type()
        assert np.array_equal(after[key], before[key]), key


def test_a_lossy_filter_is_replaced_by_gzip():
    with h5py.File("set.h5", "w", userblock_size=512) as file:
        file.create_dataset("x", data=DIGITS, scaleoffset=0, maxshape=(None, 2, 1280))
    denoise("set.h5", *USUAL)
    with h5py.File("out/set.h5") as file:
        np.testing.assert_allclose(x := file["x"], expected(DIGITS), atol=0.05)
        assert (x.compression, x.scaleoffset, x.maxshape[0]) == ("gzip", None, None)


@pytest.mark.parametrize(
    ("code", "message"), [(32004, ["LZ4", "pip install hdf5plugin"]), (40000, ["HDF5_PLUGIN_PATH"])]
)
def test_a_compression_that_is_not_installed_is_named(monkeypatch, code, message):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(sets, "job_of", None)
    with h5py.File("set.h5", "w") as file:
        x = file.create_dataset(
            "x", DIGITS.shape, "i2", compression=code, allow_unknown_filter=True
        )
        x.id.write_direct_chunk((0, 0, 0), bytes(99))
    printed = denoise("set.h5", *USUAL, code=1)
    assert all(words in printed for words in (f"filter {code}", *message))


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i2"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_gzip_chunks_are_those_that_hdf5_reads_and_writes(monkeypatch, dtype, shuffle):
    monkeypatch.setattr(boxes, "MAX_VALUES", 9000)
    values = (500 * RECORDS).astype(dtype)
    options = {"chunks": (4, 2, 500), "compression": "gzip", "shuffle": shuffle, "fillvalue": 3}
    with h5py.File("set.h5", "w") as file:
        by_ecgjax, by_h5py = (
            file.create_dataset(name, values.shape, dtype, **options) for name in "ab"
        )
        assert isinstance(fast := hdf5_gzip.fastest(by_ecgjax), hdf5_gzip.Gzipped)
        boxes.copy(values, fast, by_ecgjax.chunks)
        by_h5py[:8] = values[:8]  # the last chunks are absent, and the first is stored as it is
        unfiltered = 2 ** len(hdf5_filters.of(by_h5py)) - 1
        by_h5py.id.write_direct_chunk((0, 0, 0), values[:4, :, :500].tobytes(), unfiltered)
    with h5py.File("set.h5", "r+") as file:
        np.testing.assert_array_equal(file["a"], values)
        box, fast = np.s_[1:9, 1:2, 7:1280], hdf5_gzip.fastest(file["b"])
        np.testing.assert_array_equal(fast[box], file["b"][box])
        packed = file["b"].id.read_direct_chunk((4, 0, 0))[1]
        file["b"].id.write_direct_chunk((4, 0, 0), packed[:-1] + bytes([packed[-1] ^ 1]))
    with h5py.File("set.h5") as file, pytest.raises(OSError):
        hdf5_gzip.fastest(file["b"])[box]
