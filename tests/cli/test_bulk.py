"""Bulk runs: errors, reruns, name clashes, long recordings and clusters."""

import hashlib
import json
import os
import socket
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import wfdb

import ecgjax
from ecgjax import io
from ecgjax.bulk import recordings
from tests import signals
from tests.cli.helpers import run, write_record
from tests.io import exports
from tests.signals import FS

CLEAN = signals.drawn()


def write_many(folder, count):
    for seed in range(count):
        write_record(folder / f"r{seed}", {"II": signals.with_noise(CLEAN, 0, seed)})


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir() if p.name != ".ecgjax"}


def test_a_bad_file_is_reported_and_the_run_continues(tmp_path):
    write_many(tmp_path / "in", 2)
    (tmp_path / "in/r0.dat").write_bytes(b"\0" * 10)
    (tmp_path / "in/notes.csv").write_text("nothing here\n")
    output = run(
        "denoise", tmp_path / "in", tmp_path / "gone.edf", "-o", tmp_path / "out", code=1
    ).output
    assert all(word in output for word in ("r0.hea: its header claims", "notes.csv", "3 of 4"))
    assert set(contents(tmp_path / "out")) == {"r1.hea", "r1.dat"}


def test_inputs_and_unrelated_files_are_not_overwritten(tmp_path):
    write_many(tmp_path / "in", 1)
    write_record(tmp_path / "other/r0", {"II": -CLEAN})
    (tmp_path / "link").symlink_to(tmp_path / "in")
    before = contents(tmp_path / "in")
    for folder in ("in", "link"):
        result = run("denoise", tmp_path / "in/r0", "-o", tmp_path / folder, "--overwrite", code=1)
        assert "is an input" in result.output
    assert contents(tmp_path / "in") == before
    run("denoise", tmp_path / "in/r0", "-o", tmp_path / "out")
    assert (
        "--overwrite" in run("denoise", tmp_path / "other", "-o", tmp_path / "out", code=1).output
    )
    run("denoise", tmp_path / "other", "-o", tmp_path / "out", "--overwrite")
    assert io.read(tmp_path / "out/r0").channels[0].samples.min() < -1


def test_inputs_of_one_name_do_not_collide(tmp_path):
    for folder in "ab":
        write_many(tmp_path / folder, 1)
    io.write(io.read(tmp_path / "a/r0"), tmp_path / "a/r0.edf")
    run("denoise", tmp_path / "a", tmp_path / "b/r0", "-o", tmp_path / "out", "--format", "csv")
    made = {str(path.relative_to(tmp_path / "out")) for path in tmp_path.glob("out/*/*.csv")}
    assert made == {"a/r0_edf.csv", "a/r0_hea.csv", "b/r0.csv"}


def test_a_rerun_redoes_only_what_has_changed(tmp_path):
    write_many(tmp_path / "in", 2)
    command = "denoise", tmp_path / "in", "-o", tmp_path / "out"
    run(*command)
    write_record(tmp_path / "in/r1", {"II": CLEAN})
    assert run(*command).output.count("already done") == 1
    assert run(*command, "--method", "eks").output.count("already done") == 0


def test_a_rerun_keeps_files_that_the_user_has_changed_or_added(tmp_path):
    write_many(tmp_path / "in", 1)
    command = "denoise", tmp_path / "in", "-o", tmp_path / "out"
    run(*command)
    (tmp_path / "out/r0.quality.csv").write_text("mine")
    assert "r0.quality.csv exists" in run(*command, "--quality", code=1).output
    write_record(tmp_path / "out/r0", {"II": CLEAN})
    before = contents(tmp_path / "out")
    assert "--overwrite" in run(*command, code=1).output
    assert contents(tmp_path / "out") == before and before["r0.quality.csv"] == b"mine"


@pytest.mark.parametrize("changed", [False, True])
def test_a_version_1_manifest_still_identifies_unmodified_outputs(tmp_path, changed):
    write_many(tmp_path / "in", 1)
    write_record(tmp_path / "out/r0", {"II": CLEAN})
    source = hashlib.sha256(bytes((tmp_path / "in/r0.hea").resolve())).hexdigest()
    (manifest := tmp_path / "out/.ecgjax/r0.hea.json").parent.mkdir()
    manifest.write_text(json.dumps({"version": 1, "source": source, "done": "0" * 64}))
    if changed:
        os.utime(tmp_path / "out/r0.dat", (time.time() + 9,) * 2)
    run("denoise", tmp_path / "in", "-o", tmp_path / "out", code=changed)
    assert json.loads(manifest.read_text())["version"] == (1 if changed else 2)


def test_a_folder_run_copies_annotations_writes_parts_and_counts_skipped_files(tmp_path):
    write_many(tmp_path / "in", 1)
    wfdb.wrann("r0", "atr", np.array([99]), ["N"], write_dir=str(tmp_path / "in"))
    exports.withings(tmp_path / "in/signal.csv", signals=(exports.A, exports.B))
    for name in ("a.pdf", "b.pdf", "c.txt"):
        (tmp_path / "in" / name).write_text("no recording")
    output = run("denoise", tmp_path / "in", "-o", tmp_path / "out").output
    assert output.endswith("passed over 3 files of no known layout: 2 .pdf, 1 .txt\n")
    made = contents(tmp_path / "out")
    assert made["r0.atr"] == (tmp_path / "in/r0.atr").read_bytes()
    assert {"signal_part1.hea", "signal_part2.hea"} <= set(made)
    output = run("denoise", tmp_path / "in/r0", "-o", tmp_path / "csv", "--format", "csv").output
    assert "no place for the annotations in r0.atr" in output


@pytest.mark.parametrize("command", ["denoise", "measure"])
def test_automatically_chosen_channels_without_an_ecg_fail(tmp_path, command):
    noise = np.random.default_rng(0).standard_normal(CLEAN.size)
    write_record(tmp_path / "swapped", {"ECG": noise, "RESP": CLEAN})
    words = command, tmp_path / "swapped", "-o", tmp_path / "out", "--overwrite"
    for _ in range(2):
        printed = run(*words, code=1).output
        assert "no heart was found in 'ECG'" in printed and "--leads among 'RESP'" in printed
    assert (tmp_path / "out").exists()
    run(*words, "--leads", "RESP")
    run(*words, "--leads", "ECG")


def test_a_counter_whose_edges_resemble_beats_fails(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(CLEAN.size) % 100)
    printed = run("denoise", tmp_path / "a.npy", "--fs", FS, "-o", tmp_path / "out", code=1).output
    assert "no heart was found in channel 0" in printed


def test_ventricular_flutter_counts_as_ecg_though_it_has_no_beats(tmp_path):
    time = np.arange(CLEAN.size) / FS
    waves = np.sin(2 * np.pi * 5 * time + 2 * np.sin(1.3 * time)) * (1 + 0.3 * np.sin(time))
    write_record(tmp_path / "flutter", {"II": signals.with_noise(waves, 30)})
    assert "usable beats" in run("denoise", tmp_path / "flutter", "-o", tmp_path / "out").output


def test_a_long_recording_in_blocks_equals_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "BLOCK_WINDOWS", 8)
    noisy = signals.with_noise(signals.drawn(seconds=500), 5).astype(np.float32)
    np.save(tmp_path / "long.npy", noisy)
    assert (
        "took channel 0"
        in run("denoise", tmp_path / "long.npy", "--fs", FS, "-o", tmp_path / "out").output
    )
    np.testing.assert_allclose(
        np.load(tmp_path / "out/long.npy"), ecgjax.denoise(noisy, FS), atol=2e-3
    )


@pytest.mark.parametrize(
    "zeros",
    [[(170, 230)], [(0, 3), (150, 185), (480, 500)], [(0, 260)], [(240, 500)]],
    ids=["within", "at the ends too", "first blocks", "last blocks"],
)
def test_zeros_are_padding_only_at_the_ends_of_the_whole_recording(tmp_path, monkeypatch, zeros):
    """The second block runs from 182 s to 394 s, and the first ends at 212 s."""
    monkeypatch.setattr(recordings, "BLOCK_WINDOWS", 8)
    noisy = 1 + signals.with_noise(signals.drawn(seconds=500), 5).astype(np.float32)
    for start, stop in zeros:
        noisy[start * FS : stop * FS] = 0
    np.save(tmp_path / "long.npy", noisy)
    run("denoise", tmp_path / "long.npy", "--fs", FS, "--leads", 0, "-o", tmp_path / "out")
    with warnings.catch_warnings(action="ignore", category=ecgjax.SignalWarning):
        whole = ecgjax.denoise(noisy, FS)
    np.testing.assert_allclose(np.load(tmp_path / "out/long.npy"), whole, atol=2e-3)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_files(tmp_path):
    write_many(tmp_path / "in", 20)
    run("denoise", tmp_path / "in", "-o", tmp_path / "whole")
    process = subprocess.Popen(
        [sys.executable, "-m", "ecgjax", "denoise", tmp_path / "in", "-o", tmp_path / "out"]
    )
    while process.poll() is None and len(list(tmp_path.glob("out/*.hea"))) < 3:
        time.sleep(0.002)
    process.kill()
    process.wait()
    assert 3 <= len(list(tmp_path.glob("out/*.hea"))) < 20
    assert "already done" in run("denoise", tmp_path / "in", "-o", tmp_path / "out").output
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


def on_two_processes(commands):
    """Run all the commands in each of two processes, so that each starts and traces only once."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = {"ECGJAX_COORDINATOR": f"127.0.0.1:{probe.getsockname()[1]}"}
    script = f"""
import jax, tests.conftest
from tests.cli.helpers import run
for command in {[[*map(str, command)] for command in commands]}:
    run(*command)
assert jax.process_count() == 2
"""
    environment = os.environ | cluster | {"ECGJAX_PROCESSES": "2"}
    processes = [
        subprocess.Popen([sys.executable, "-c", script], env=environment | {"ECGJAX_PROCESS_ID": i})
        for i in "01"
    ]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.xdist_group("ekf")
def test_two_processes_give_the_result_of_one(tmp_path):
    def commands(out):
        inputs = tmp_path / "in"
        yield "denoise", inputs, "--method", "ekf", "-o", out / "clean"
        yield "tune", inputs, "--method", "ekf", "--steps", 3, "-o", out / "p.json"
        yield "evaluate", inputs, "--methods", "ekf", "--noises", "white", "--snrs", 5, "-o", out

    write_many(tmp_path / "in", 3)
    for command in commands(tmp_path / "one"):
        run(*command)
    on_two_processes(commands(tmp_path / "two"))
    one, two = tmp_path / "one", tmp_path / "two"
    assert contents(one / "clean") == contents(two / "clean")
    tuned = [jax.tree.leaves(ecgjax.load_params(out / "p.json")) for out in (one, two)]
    assert tuned[1] == pytest.approx(tuned[0], rel=1e-2)
    assert tuned[0] != pytest.approx(jax.tree.leaves(ecgjax.default_params("ekf")), rel=0.1)
    tables = [pd.read_csv(out / "evaluation.csv", index_col=0).sort_index() for out in (one, two)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-2)
