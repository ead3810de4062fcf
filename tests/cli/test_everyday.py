"""Runs on packed files, large offsets and empty batches, and runs that are interrupted."""

import gzip
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from ecgjax import io
from tests import signals
from tests.cli.helpers import run
from tests.signals import FS

COUNTS = np.int64(np.round(100 * signals.with_noise(signals.drawn(), 10)))
SET = "--axes", "record,lead,time", "--fs", FS


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_gzipped_tables_and_bids_keep_their_form_and_their_names():
    os.mkdir("in")
    rows = "".join(f"{x}\t007\n" for x in COUNTS)
    Path("in/a.tsv.gz").write_bytes(gzip.compress(f"# fs = {FS}\nII\tid\n{rows}".encode()))
    Path("in/b_physio.tsv.gz").write_bytes(gzip.compress(rows.encode()))
    sidecar = {"SamplingFrequency": FS, "StartTime": 0, "Columns": ["cardiac", "id"]}
    Path("in/b_physio.json").write_text(json.dumps(sidecar))
    assert "passed over" not in run("denoise", "in", "-o", "out").output
    assert set(os.listdir("out")) == {".ecgjax", *os.listdir("in")}
    assert set(pd.read_csv("out/a.tsv.gz", sep="\t", dtype=str).id) == {"007"}
    plain, bids = (io.read(f"out/{name}.tsv.gz").channels[0].samples for name in ("a", "b_physio"))
    assert np.std(plain - bids) < 0.3 * np.std(plain - COUNTS)
    run("denoise", "in", "-o", "other", "--format", "wfdb")
    assert {path.name for path in Path("other").glob("*.hea")} == {"a.hea", "b_physio.hea"}


@pytest.mark.parametrize("words", [("--fs", FS), ("--fs", FS, "--axes", "time")])
def test_an_adc_offset_changes_nothing(words):
    for name, offset in {"a": 1000, "b": 2**23, "c": -(2**30)}.items():
        np.save(f"{name}.npy", np.pad(np.int32(COUNTS + offset)[:-FS], (0, FS)))
    run("denoise", "a.npy", "b.npy", "c.npy", "-o", "out", *words)
    usual, *others = (np.load(f"out/{name}.npy") for name in "abc")
    assert not np.any(np.array(others)[:, -FS:])
    np.testing.assert_allclose(others, [usual, usual], atol=0.01 * usual.std())


def test_a_lead_that_passes_through_keeps_all_its_digits():
    np.save("a.npy", leads := np.int32([[COUNTS, COUNTS + 2**30]]))
    run("denoise", "a.npy", "-o", "out", *SET, "--leads", 0)
    np.testing.assert_array_equal(np.load("out/a.npy")[0, 1], leads[0, 1])


@pytest.mark.parametrize(("scale", "offset"), [(0.01, -20.48), (-0.01, 5)])
def test_a_packed_array_unpacks_to_the_clean_samples(scale, offset):
    np.save("plain.npy", np.float32([[COUNTS, COUNTS]]) / 100)
    stored = np.int16(np.round((np.load("plain.npy") - offset) / scale))
    stored[0, 1, 100] = -32768
    with h5py.File("a.nc", "w") as file:
        file["x"] = stored
        file["x"].attrs.update(scale_factor=scale, add_offset=offset, _FillValue=np.int16(-32768))
    run("denoise", "a.nc", "plain.npy", "-o", "out", *SET, "--leads", 0)
    with h5py.File("out/a.nc") as file:
        x, attributes = file["x"][0], file["x"].attrs
        clean = x[0] * attributes["scale_factor"] + attributes["add_offset"]
    np.testing.assert_allclose(clean, np.load("out/plain.npy")[0, 0], atol=2e-3)
    np.testing.assert_array_equal(x[1], stored[0, 1])


def test_an_empty_batch_gives_an_empty_result():
    np.save("a.npy", empty := np.zeros((0, 2, 30 * FS), np.int32))
    np.savez("b.npz", x=empty)
    with h5py.File("c.h5", "w") as file:
        file["x"] = empty
    run("denoise", "a.npy", "b.npz", "c.h5", "-o", "out", *SET)
    with h5py.File("out/c.h5") as file:
        assert np.load("out/a.npy").shape == np.load("out/b.npz")["x"].shape == file["x"].shape
        assert file["x"].shape == empty.shape
    run("measure", "a.npy", "-o", "t.csv", *SET)
    assert pd.read_csv("t.csv").empty


@pytest.mark.skipif(os.name != "posix", reason="needs the signals of POSIX")
@pytest.mark.parametrize("words", ["denoise -o out", "measure -o out/t.csv"])
def test_ctrl_c_cleans_up_and_does_not_wait_for_a_compile(words):
    """A thread that never ends stands in for the compiler. The signal arrives in a finaliser."""
    script = """
import signal, threading, time
from ecgjax import cli
from ecgjax.api import arguments
from ecgjax.api import jobs

def compile(*_):
    threading.Thread(target=threading.Event().wait).start()
    type("Garbage", (), {"__del__": lambda _: signal.raise_signal(signal.SIGINT)})()
    for _ in range(1000):
        time.sleep(0.01)
    print("went on")

signal.signal(signal.SIGINT, signal.default_int_handler)
jobs.prepare = compile
cli.main()
"""
    np.save("a.npy", [[COUNTS]])
    command = [sys.executable, "-c", script, *words.split(), "a.npy", *map(str, SET)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr.strip()) == (128 + signal.SIGINT, "interrupted")
    assert not os.listdir("out") and not done.stdout
