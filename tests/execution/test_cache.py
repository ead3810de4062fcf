"""The disk cache of programs. Whatever is wrong with it, the results must be right."""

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
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def cached_files(cache_folder):
    return sorted(cache_folder.glob("*/*"))


def traced(factor=3, rows=ROWS, module="ecgjax.example"):
    """Run a stage as a new process would, check its result, and return whether it was traced."""
    traces = []

    def scaled(row, *, static):
        traces.append(static)
        return jax.numpy.sin(row) * static

    scaled.__module__, scaled.__qualname__ = module, "scaled"
    output = tiles.tiled(compiling.stage(scaled))(rows, static=factor)
    np.testing.assert_allclose(output, np.sin(rows) * factor, rtol=1e-5)
    return bool(traces)


def test_a_program_is_reused_only_for_the_same_arguments_and_settings(cache_folder):
    assert traced() and not traced()
    assert traced(factor=4) and traced(rows=ROWS[:, :2]) and not traced(factor=4)
    with jax.enable_x64(True):
        assert traced()
    with jax.default_matmul_precision("bfloat16"):
        assert traced()


def test_equal_dtypes_with_different_reprs_share_a_program(cache_folder):
    """The dtypes of h5py state their byte order, even when it is the native one."""
    spelt_out = ROWS.view(ROWS.dtype.newbyteorder(sys.byteorder))
    assert repr(spelt_out.dtype) != repr(ROWS.dtype)
    assert traced() and not traced(rows=spelt_out)
    assert traced(rows=ROWS.astype(np.int32))


def test_a_program_in_jaxs_own_cache_is_still_saved_with_its_code(cache_folder):
    assert jax.config.jax_compilation_cache_dir and traced()
    shutil.rmtree(cache_folder)
    assert traced() and not traced()


def test_functions_from_outside_the_package_are_not_cached(cache_folder):
    assert traced(module="mine") and not cached_files(cache_folder)


@pytest.mark.parametrize("name", ["code.py", "weights.npz"])
def test_stale_programs_are_not_used(cache_folder, tmp_path, monkeypatch, name):
    def install(content):
        (tmp_path / name).write_text(content)
        monkeypatch.setattr(cache, "_STAMPS_AT_IMPORT", cache._stamps())

    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)
    install("one")
    assert traced() and not traced()
    # Files that change under a running process no longer describe the code that it has loaded.
    (tmp_path / name).write_text("other")
    assert traced() and len(cached_files(cache_folder)) == 1
    install("two")
    assert traced() and not traced()


@pytest.mark.parametrize("part", ["_machine", "_installation"])
def test_another_processor_or_library_has_its_own_programs(cache_folder, monkeypatch, part):
    traced()
    monkeypatch.setattr(cache, part, lambda: ["another"])
    assert traced() and len(cached_files(cache_folder)) == 2


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "folder"])
def test_a_damaged_file_costs_only_time(cache_folder, damage, caplog):
    caplog.set_level("INFO", "ecgjax")
    traced(factor=4)
    (other,) = cached_files(cache_folder)
    traced()
    (path,) = set(cached_files(cache_folder)) - {other}
    content, middle = path.read_bytes(), path.stat().st_size // 2
    flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
    versions = {"cut": content[:middle], "flipped": flipped, "swapped": other.read_bytes()}
    path.write_bytes(versions.get(damage, b""))
    if damage == "folder":
        path.unlink()
        path.mkdir()
    assert traced() and traced() == (damage == "folder")
    assert len(cached_files(cache_folder)) == 2 and "Could not read from the cache" in caplog.text


@posix
def test_it_is_private_and_what_others_could_have_written_is_not_loaded(cache_folder, monkeypatch):
    cache_folder.mkdir()
    cache_folder.chmod(0o777)
    assert traced() and not traced()
    (path,) = cached_files(cache_folder)
    assert (path.parent.stat().st_mode | path.stat().st_mode) & 0o077 == 0
    path.chmod(0o666)
    assert traced() and not traced()
    path.parent.chmod(0o770)
    assert traced()
    path.parent.chmod(0o700)
    path.parent.rename(cache_folder / f"programs-{os.getuid() + 1}")
    monkeypatch.setattr(os, "getuid", lambda own=os.getuid(): own + 1)  # noqa: B008
    assert traced()


def test_a_read_only_cache_is_still_read(cache_folder, monkeypatch):
    def refuse(*_, **__):  # file modes would not stop root
        raise PermissionError

    traced()
    monkeypatch.setattr(os, "utime", refuse)
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    assert not traced() and traced(factor=4) and len(cached_files(cache_folder)) == 1


def test_a_folder_that_cannot_be_made_costs_only_time(cache_folder):
    cache_folder.write_text("a file")
    assert traced() and traced() and cache_folder.read_text() == "a file"


@pytest.mark.parametrize("word", ["off", "0"])
def test_it_can_be_turned_off(tmp_path, monkeypatch, word):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("ECGJAX_CACHE", word)
    assert traced() and traced() and not any(tmp_path.iterdir())


def test_it_is_bounded_and_removes_only_its_own_least_used_files(cache_folder, monkeypatch):
    traced(factor=2)
    (first,) = cached_files(cache_folder)
    traced(factor=3)
    for path in cached_files(cache_folder):
        os.utime(path, (1, 1))
    (first.parent / "notes.txt").write_text("mine")
    monkeypatch.setattr(cache, "MAX_BYTES", int(2.5 * first.stat().st_size))
    assert not traced(factor=2) and traced(factor=4)
    assert len(cached_files(cache_folder)) == 3 and (first.parent / "notes.txt").exists()
    assert not traced(factor=2) and traced(factor=3)


def test_the_second_process_traces_nothing_and_no_setting_changes(cache_folder):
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


def test_a_program_is_loaded_by_the_client_that_compiled_it(cache_folder, monkeypatch):
    """Imitate a process whose default device is a GPU with the same ID as the CPU."""
    traced()
    (path,), real = cached_files(cache_folder), jax.local_devices
    gpu = SimpleNamespace(id=0, platform="gpu", client=None)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: real() if backend else [gpu])
    monkeypatch.setattr(jax, "devices", lambda backend=None: [gpu])
    assert cache.load(path) is not None


def test_where_owners_are_unknown_only_the_home_folder_is_used(cache_folder, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.setattr(os, "getlogin", lambda: "user")
    monkeypatch.setattr(cache.Path, "home", lambda: tmp_path / "elsewhere")
    assert traced() and traced() and not cache_folder.exists()
    monkeypatch.setattr(cache.Path, "home", lambda: tmp_path)
    assert traced() and not traced()
