"""Bulk runs that compete with another run, or whose files change while they work."""

import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from ecgjax.api import jobs
from ecgjax.bulk import manifests
from ecgjax.bulk.locks import locked
from ecgjax.io import atomic
from tests import signals
from tests.cli.helpers import run
from tests.signals import FS

NOISY = signals.with_noise(signals.drawn(), 10).astype(np.float32)
DENOISE = "denoise", "x.npy", "--fs", FS, "-o", "out"
KINDS = pytest.mark.parametrize(
    "words", [DENOISE, (*DENOISE, "--axes", "time")], ids=["one", "set"]
)


@pytest.fixture(autouse=True)
def with_an_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", NOISY)


@pytest.fixture
def meanwhile(monkeypatch):
    """Have something happen once, after a run has read its input and before it filters it."""

    def arrange(event, module=jobs, name="prepare"):
        def interrupted(*given):
            monkeypatch.setattr(module, name, original)
            event()
            return original(*given)

        original = getattr(module, name)
        monkeypatch.setattr(module, name, interrupted)

    return arrange


@KINDS
def test_a_second_run_fails_on_a_locked_output_and_writes_its_others(meanwhile, words):
    os.mkdir("other")
    np.save("other/x.npy", -NOISY), np.save("other/y.npy", NOISY)
    printed = []
    meanwhile(
        lambda: printed.append(run("denoise", "other", *words[2:], "--overwrite", code=1).output)
    )
    run(*words)
    assert f"another run is writing {Path('out/x.npy')}" in printed[0]
    np.testing.assert_array_equal(np.load("out/x.npy"), np.load("out/y.npy"))
    assert set(os.listdir("out")) == {".ecgjax", "x.npy", "y.npy"}


def test_the_lock_of_a_killed_run_is_free():
    script = """
from pathlib import Path
from ecgjax.bulk.locks import locked
with locked(Path("out/x.npy")):
    print(flush=True), input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdout.readline()
        assert "another run" in run(*DENOISE, code=1).output
        process.kill()
    run(*DENOISE)


def test_a_part_is_not_written_while_another_run_has_its_name():
    savemat("w.mat", {"fs": FS, "rest": {"ecg": NOISY}, "walk": {"ecg": NOISY}})
    with locked(Path("out/w_part2.hea")):
        assert "another run is writing" in run("denoise", "w.mat", "-o", "out", code=1).output
    assert not os.listdir("out")


def replace_the_input():
    """Replace the input by a file of the same size and time, as `rsync` or `cp -p` may."""
    np.save("new.npy", -NOISY)
    os.utime("new.npy", ns=(0, os.stat("x.npy").st_mtime_ns))
    os.replace("new.npy", "x.npy")


@KINDS
@pytest.mark.parametrize("change", [replace_the_input, lambda: np.save("x.npy", -NOISY)])
def test_an_input_that_changes_gets_no_output_until_it_is_run_again(meanwhile, words, change):
    meanwhile(change)
    assert "x.npy changed during the run" in run(*words, code=1).output
    assert not os.listdir("out")
    run(*words)
    assert np.load("out/x.npy") @ NOISY < 0


def test_an_input_that_changes_as_its_output_moves_in_is_not_done(meanwhile):
    meanwhile(lambda: np.save("x.npy", -NOISY), manifests.Manifest, "expect")
    run(*DENOISE)
    assert "already done" not in run(*DENOISE).output


@pytest.mark.parametrize("moment", [(), (manifests.Manifest, "expect")], ids=["early", "last"])
def test_a_file_that_appears_is_not_replaced(meanwhile, moment):
    meanwhile(lambda: Path("out/x.npy").write_text("mine"), *moment)
    assert "--overwrite" in run(*DENOISE, code=1).output
    assert Path("out/x.npy").read_text() == "mine"


def test_a_file_is_not_replaced_on_a_file_system_without_links(monkeypatch):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    with atomic.staged("a", overwrite=False) as path:
        path.write_text("first")
    with pytest.raises(FileExistsError), atomic.staged("a", overwrite=False) as path:
        path.write_text("second")
    assert Path("a").read_text() == "first"


def test_measure_locks_its_table_keeps_one_that_appears_and_reports_a_changed_input(meanwhile):
    words = "measure", "x.npy", "--fs", FS, "-o", "t.csv"
    with locked(Path("t.csv")):
        assert "another run is writing t.csv" in run(*words, code=2).output
    meanwhile(lambda: Path("t.csv").write_text("mine"))
    assert "t.csv appeared during the run" in run(*words, code=2).output
    assert Path("t.csv").read_text() == "mine"
    meanwhile(replace_the_input)
    assert "changed during the run" in run(*words, "--overwrite", code=1).output


@pytest.fixture(params=[errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def without_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


def test_without_flock_a_file_is_the_lock(without_flock):
    with locked(Path("out/x.npy")):
        printed = run(*DENOISE, code=1).output
        assert "another run" in printed and Path(printed.split("delete ")[1].split()[0]).is_file()
    run(*DENOISE)
    assert set(os.listdir("out")) == {".ecgjax", "x.npy"}


def test_without_flock_the_lock_of_a_killed_run_is_free_too(without_flock):
    script = (
        "import filelock, os; x = filelock.SoftFileLock('out/.partial.x.npy.pid'); x.acquire(); "
        "os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert os.listdir("out")
    run(*DENOISE)
    assert set(os.listdir("out")) == {".ecgjax", "x.npy"}


def test_measure_clears_what_a_killed_run_left(monkeypatch):
    np.savez("s.npz", x=[NOISY] * 2)
    os.mkdir("tmp")
    monkeypatch.setattr(tempfile, "tempdir", "tmp")
    words = f"measure s.npz --axes record,time --fs {FS} -o t.csv --annotations marks".split()
    killed = (
        "import os, wfdb, ecgjax.cli; write = wfdb.wrann\n"
        "wfdb.wrann = lambda *x, **y: os._exit(9) if os.listdir('marks')[1:] else write(*x, **y)\n"
        "ecgjax.cli.main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", killed, *words], env=os.environ | {"TMPDIR": "tmp"}
    )
    assert done.returncode == 9
    assert {path.parent.name for path in Path().rglob(".partial.*")} >= {"", "marks", "tmp"}
    Path(".partial.u.csv.12345678").mkdir()
    run(*words, "--overwrite")
    assert [*Path().rglob(".partial.*")] == [Path(".partial.u.csv.12345678")]
