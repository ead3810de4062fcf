"""Whatever is wrong with the cache on disk, the result is right."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from ecgjax.execution import cache, compiling, tiles

ROWS = np.arange(6, dtype=np.float32).reshape(2, 3)
posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX owners and modes")


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def kept(place):
    return sorted(place.glob("*/*"))


def traced(factor=3, rows=ROWS, module="ecgjax.example"):
    """Run a stage as a new process would, check its result, and say whether it had to trace."""
    traces = []

    def scaled(row, *, static):
        traces.append(static)
        return jax.numpy.sin(row) * static

    scaled.__module__, scaled.__qualname__ = module, "scaled"
    output = tiles.tiled(compiling.stage(scaled))(rows, static=factor)
    np.testing.assert_allclose(output, np.sin(rows) * factor, rtol=1e-5)
    return bool(traces)


def test_a_program_is_kept_for_exactly_what_decided_it(place):
    assert traced() and not traced()
    assert traced(factor=4) and traced(rows=ROWS[:, :2]) and not traced(factor=4)
    with jax.enable_x64(True):
        assert traced()
    with jax.default_matmul_precision("bfloat16"):
        assert traced()


def test_a_type_is_one_however_it_is_spelt(place):
    """h5py's types name their byte order, though it is the machine's."""
    spelt_out = ROWS.view(ROWS.dtype.newbyteorder(sys.byteorder))
    assert repr(spelt_out.dtype) != repr(ROWS.dtype)
    assert traced() and not traced(rows=spelt_out)
    assert traced(rows=ROWS.astype(np.int32))


def test_what_jaxs_own_cache_holds_is_saved_whole(place):
    assert jax.config.jax_compilation_cache_dir and traced()
    shutil.rmtree(place)
    assert traced() and not traced()


def test_other_peoples_functions_are_not_kept(place):
    assert traced(module="mine") and not kept(place)


@pytest.mark.parametrize("name", ["code.py", "weights.npz"])
def test_stale_programs_are_not_used(place, tmp_path, monkeypatch, name):
    def install(content):
        (tmp_path / name).write_text(content)
        monkeypatch.setattr(cache, "_STAMPS_AT_IMPORT", cache._stamps())

    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)
    install("one")
    assert traced() and not traced()
    # Under a running process, the new files say nothing of the code that it has loaded.
    (tmp_path / name).write_text("other")
    assert traced() and len(kept(place)) == 1
    install("two")
    assert traced() and not traced()


@pytest.mark.parametrize("part", ["_machine", "_installation"])
def test_another_processor_or_library_has_its_own_programs(place, monkeypatch, part):
    traced()
    monkeypatch.setattr(cache, part, lambda: ["another"])
    assert traced() and len(kept(place)) == 2


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "folder"])
def test_a_damaged_file_costs_only_time(place, damage, caplog):
    caplog.set_level("INFO", "ecgjax")
    traced(factor=4)
    (other,) = kept(place)
    traced()
    (path,) = set(kept(place)) - {other}
    content, middle = path.read_bytes(), path.stat().st_size // 2
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    versions = {"cut": content[:middle], "flipped": flipped, "swapped": other.read_bytes()}
    path.write_bytes(versions.get(damage, b""))
    if damage == "folder":
        path.unlink()
        path.mkdir()
    assert traced() and traced() == (damage == "folder")
    assert len(kept(place)) == 2 and "Could not read from the cache" in caplog.text


@posix
def test_it_is_private_and_what_others_could_have_written_is_not_loaded(place, monkeypatch):
    place.mkdir()
    place.chmod(0o777)
    assert traced() and not traced()
    (path,) = kept(place)
    assert (path.parent.stat().st_mode | path.stat().st_mode) & 0o077 == 0
    path.chmod(0o666)
    assert traced() and not traced()
    path.parent.chmod(0o770)
    assert traced()
    path.parent.chmod(0o700)
    path.parent.rename(place / f"programs-{os.getuid() + 1}")
    monkeypatch.setattr(os, "getuid", lambda own=os.getuid(): own + 1)  # noqa: B008
    assert traced()


def test_a_read_only_cache_is_still_read(place, monkeypatch):
    def refuse(*_, **__):  # modes would not stop root
        raise PermissionError

    traced()
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    assert not traced() and traced(factor=4) and len(kept(place)) == 1


def test_a_place_that_cannot_be_made_costs_only_time(place):
    place.write_text("a file")
    assert traced() and traced() and place.read_text() == "a file"


@pytest.mark.parametrize("word", ["off", "0"])
def test_it_can_be_turned_off(tmp_path, monkeypatch, word):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("ECGJAX_CACHE", word)
    assert traced() and traced() and not any(tmp_path.iterdir())


def test_it_is_bounded_and_removes_only_its_own_least_used_files(place, monkeypatch):
    traced(factor=2)
    (first,) = kept(place)
    traced(factor=3)
    for path in kept(place):
        os.utime(path, (1, 1))
    (first.parent / "notes.txt").write_text("mine")
    monkeypatch.setattr(cache, "MAX_BYTES", int(2.5 * first.stat().st_size))
    assert not traced(factor=2) and traced(factor=4)
    assert len(kept(place)) == 3 and (first.parent / "notes.txt").exists()
    assert not traced(factor=2) and traced(factor=3)


def test_the_second_process_traces_nothing_and_no_setting_changes(place):
    script = """
import jax, ecgjax
from tests import signals
before, traces = dict(jax.config.values), []
listen = lambda event, *_, **__: traces.append(event.endswith("jaxpr_to_mlir_module_duration"))
jax.monitoring.register_event_duration_secs_listener(listen)
ecgjax.Stream(128)  # JAX's own first dispatch
traces.clear()
output = ecgjax.denoise(signals.drawn(seconds=10), 128)
assert all(jax.config.values[name] == value for name, value in before.items())
print(sum(traces), hash(tuple(output.tolist())))
"""
    first, second = (subprocess.check_output([sys.executable, "-c", script]).split() for _ in "12")
    assert int(first[0]) > int(second[0]) + 2 and int(second[0]) <= 1 and first[1] == second[1]


def test_a_program_is_loaded_by_the_client_that_compiled_it(place, monkeypatch):
    """As in a process whose default device is a GPU, with the same number as the CPU."""
    traced()
    (path,), real = kept(place), jax.local_devices
    gpu = SimpleNamespace(id=0, platform="gpu", client=None)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: real() if backend else [gpu])
    monkeypatch.setattr(jax, "devices", lambda backend=None: [gpu])
    assert cache.load(path) is not None


def test_where_owners_are_unknown_only_the_home_folder_is_used(place, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.setattr(os, "getlogin", lambda: "user")
    monkeypatch.setattr(cache.Path, "home", lambda: tmp_path / "elsewhere")
    assert traced() and traced() and not place.exists()
    monkeypatch.setattr(cache.Path, "home", lambda: tmp_path)
    assert traced() and not traced()
