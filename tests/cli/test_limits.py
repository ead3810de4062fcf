"""A full disk fails one input with a message, and leaves nothing half written.

A limit on the size of files stands in for a full disk, since a test may not mount one.
"""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest

from ecgjax import io
from ecgjax.bulk import sets
from ecgjax.io import disk_space, recording
from ecgjax.io.hdf5 import writer as hdf5_writer
from ecgjax.io.npy_array import Header, NpyArray
from tests.cli.test_data_sets import RECORDS, USUAL, denoise, expected
from tests.signals import FS

resource = pytest.importorskip("resource", reason="needs the limits of POSIX")

pytestmark = pytest.mark.xdist_group("sets")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("ending", [".hea", ".edf", ".csv", ".npy"])
def test_a_recording_that_does_not_fit_is_not_written(ending):
    whole = io.Recording((io.Channel("II", RECORDS[0, 0], FS, "mV"),))
    io.write(whole, f"fits/r{ending}")
    size = max(path.stat().st_size for path in Path("fits").iterdir())
    for limit in (size // 2, size - 1):
        with pytest.raises(OSError, match="too large"), files_up_to(limit):
            io.write(whole, f"out/r{ending}")
        assert not os.listdir("out")


@pytest.mark.parametrize("can_allocate", [True, False])
def test_disk_space_is_allocated_and_the_file_is_not_sparse(monkeypatch, can_allocate):
    if not can_allocate:
        monkeypatch.delattr(os, "posix_fallocate", raising=False)
    monkeypatch.setattr(disk_space, "ZEROS", 30_000)
    array = NpyArray.blank(Path("a.npy"), Header((100, 1000), False, np.dtype("f4")))
    assert array.path.stat().st_blocks * 512 >= 400_000 and np.load("a.npy").shape == (100, 1000)


def test_a_full_temporary_folder_is_named_and_the_file_is_not_blamed(monkeypatch):
    np.save("long.npy", RECORDS.ravel())
    monkeypatch.setattr(recording, "BLOCK", 1000)
    np.testing.assert_array_equal(io.read("long.npy", fs=FS).channels[0].samples, RECORDS.ravel())
    full = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: full)
    with pytest.raises(OSError, match="it needs 0.1 MiB in .*TMPDIR"):
        io.read("long.npy", fs=FS)


def test_a_file_that_is_truncated_while_it_is_read_gives_an_error():
    np.save("set.npy", RECORDS)
    array = NpyArray(Path("set.npy"))
    os.truncate("set.npy", 1000)
    with pytest.raises(ValueError, match="cut short"):
        array[0:9, 0:2, 0:1280]


def test_a_set_that_will_not_fit_is_refused_before_the_filtering(monkeypatch):
    np.save("a.npy", np.tile(RECORDS, (2, 1, 1)))
    # The arrays of these two fit, and their files do not.
    np.savez("b.npz", x=RECORDS, y=np.arange(5000))
    with h5py.File("c.h5", "w") as file:
        file["x"], file["y"] = RECORDS, np.arange(5000)
    np.save("d.npy", RECORDS[:3])
    clean, filtered, real = expected(RECORDS[:3]), [], sets.denoising.denoise_job
    monkeypatch.setattr(
        sets.denoising, "denoise_job", lambda *x: filtered.append(len(x[0].signals)) or real(*x)
    )
    with files_up_to(RECORDS.nbytes + 1000):
        printed = denoise("a.npy", "b.npz", "c.h5", "d.npy", *USUAL, code=1)
    assert printed.count("File too large") == 3 and filtered == [3]
    assert set(os.listdir("out")) == {".ecgjax", "d.npy"}
    np.testing.assert_allclose(np.load("out/d.npy"), clean, atol=1e-4)


def test_a_failure_in_the_final_hdf5_write_gives_a_message_and_keeps_the_work(monkeypatch):
    def with_a_full_disk(*arguments):
        with files_up_to(RECORDS.nbytes // 2):
            finish(*arguments)

    with h5py.File("set.h5", "w") as file:
        file.create_dataset("x", data=RECORDS, chunks=(1, 2, 100))
    with monkeypatch.context() as patch:
        finish = hdf5_writer.finish
        patch.setattr(hdf5_writer, "finish", with_a_full_disk)
        assert "could not be written: File too large" in denoise("set.h5", *USUAL, code=1)
    assert os.listdir("out") == [".partial.set.h5.work"]
    assert "going on from record 9" in denoise("set.h5", *USUAL)
    with h5py.File("out/set.h5") as file:
        np.testing.assert_allclose(file["x"], expected(), atol=1e-4)
