"""No output is more readable than its input."""

import dataclasses
import os
import stat
from pathlib import Path

import numpy as np
import pytest

import ecgjax
from ecgjax import io
from ecgjax.bulk import sets
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs the file modes of POSIX")
NOISY = signals.with_noise(signals.drawn(), 10)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0o022)
    yield
    assert os.umask(before) == 0o022


def record(name, mode=0o644):
    """Write a WFDB record whose header is public and whose signal file has this mode."""
    write_record(Path(name), {"II": NOISY})
    os.chmod(f"{name}.dat", mode)


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def modes(folder):
    return {mode_of(path) for path in (folder, *Path(folder).rglob("*"))}


@pytest.fixture
def other_group():
    groups = {os.getegid() + 1} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    return min(groups) if groups else pytest.skip("needs a user with a second group")


@pytest.mark.parametrize(
    "words",
    [
        "denoise -o out/new --plot --quality",
        "measure -o out/t.csv --plot --annotations out/marks",
        "evaluate -o out --methods eks --noises white --snrs 5",
    ],
    ids=["denoise", "measure", "evaluate"],
)
def test_all_that_is_made_from_a_private_recording_is_private(words):
    record("a", 0o600)
    run(*words.split(), "a")
    assert modes("out") == {0o600, 0o700}


@pytest.mark.parametrize(("given", "umask"), [(0o644, 0o022), (0o444, 0o002), (0o666, 0o077)])
def test_the_umask_alone_decides_for_a_public_recording(given, umask):
    record("a", given)
    os.umask(umask)
    run("denoise", "a", "-o", "out")
    os.umask(0o022)
    assert modes("out") == {0o666 & ~umask, 0o777 & ~umask}


def test_each_output_follows_its_own_input_and_a_table_the_strictest():
    record("in/a"), record("in/b", 0o640), record("in/c", 0o600)
    run("denoise", "in", "-o", "out")
    assert [mode_of(f"out/{name}.hea") for name in "abc"] == [0o644, 0o640, 0o600]
    assert mode_of("out") == 0o700
    run("measure", "in/a", "in/b", "-o", "t.csv")
    assert mode_of("t.csv") == 0o640


def test_a_private_folder_protects_what_is_made_from_its_files():
    record("private/a")
    os.chmod("private", 0o700)
    run("denoise", "private/a", "-o", "out")
    run("denoise", "private/a", "-o", "private/out")
    assert modes("out") == {0o600, 0o700} and modes("private/out") == {0o644, 0o755}


def test_only_the_group_of_the_input_may_read_the_output(other_group, monkeypatch):
    def refuse(*_):
        raise PermissionError

    record("a", 0o640)
    os.chown("a.dat", -1, other_group)
    run("denoise", "a", "-o", "member")
    assert modes("member") == {0o640, 0o750} and os.stat("member/a.dat").st_gid == other_group
    monkeypatch.setattr(os, "chown", refuse)
    run("denoise", "a", "-o", "stranger")
    assert modes("stranger") == {0o600, 0o700}


def test_a_replaced_output_keeps_a_stricter_mode_and_a_finished_one_follows_its_input():
    record("a")
    run("denoise", "a", "-o", "out")
    os.chmod("out/a.hea", 0o400)
    run("denoise", "a", "-o", "out", "--heart-rate", "31,270")
    assert (mode_of("out/a.hea"), mode_of("out/a.dat")) == (0o400, 0o644)
    os.chmod("a.dat", 0o600)
    assert "already done" in run("denoise", "a", "-o", "out", "--heart-rate", "31,270").output
    assert (mode_of("out/a.hea"), mode_of("out/a.dat")) == (0o400, 0o600)


def test_temporary_files_are_private_while_a_run_works(monkeypatch):
    np.savez("set.npz", x=NOISY[None])
    os.chmod("set.npz", 0o600)
    seen, denoise = set(), sets.denoising.denoise_job
    monkeypatch.setattr(
        sets.denoising, "denoise_job", lambda *x: seen.update(modes("out")) or denoise(*x)
    )
    run("denoise", "set.npz", "--axes", "record,time", "--fs", FS, "-o", "out")
    assert seen == modes("out") == {0o600, 0o700}


def test_the_python_api_keeps_outputs_private_too():
    record("a", 0o600)
    recording = io.read("a")
    io.write(dataclasses.replace(recording, comments=("changed",)), "out/a.edf")
    io.write(io.Recording(recording.channels), "public/a.edf")
    assert modes("out") == {0o600, 0o700} and modes("public") == {0o644, 0o755}
    Path("p.json").touch(0o600)
    ecgjax.save_params(ecgjax.default_params("eks"), "p.json")
    assert mode_of("p.json") == 0o600 and ecgjax.load_params("p.json").method == "eks"
