import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from benchmarks import launches
from ecgjax.execution import budget
from tests import signals

# Padding four signals to a full tile would be most of the work. The demo has the real size.
budget.CPU_TILE = 4
gc.set_threshold(100_000)  # tracing makes many objects, and few that are garbage

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests on recordings or of the GPU's compiler are slow. `slow(but=...)` spares some cases."""
    for item in items:
        mark, case = item.get_closest_marker("slow"), getattr(item, "callspec", None)
        if {"data", "gpu_compiler"} & set(item.fixturenames):
            item.add_marker("slow")
        elif mark and case and case.id in mark.kwargs.get("but", ()):
            item.own_markers.remove(mark)


@pytest.fixture(scope="session", autouse=True)
def compiled_once(tmp_path_factory):
    """Workers and subprocesses share what they compile, and leave the user's cache alone.

    Most programs run once or twice, so LLVM does not optimise them unless `POLISHED` is set.
    """
    base = tmp_path_factory.getbasetemp()
    cache = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["XDG_CACHE_HOME"] = str(cache)
    os.environ.pop("ECGJAX_CACHE", None)
    for name, value in {
        "jax_compilation_cache_dir": str(cache / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_disable_most_optimizations": not os.environ.get("POLISHED"),
        "jax_traceback_in_locations_limit": 0,
    }.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


@pytest.fixture(scope="session")
def data():
    """The folder of PhysioNet databases."""
    if "ECGJAX_DATA" not in os.environ:
        reason = "needs the PhysioNet recordings: set ECGJAX_DATA (docs/development.md)"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return Path(os.environ["ECGJAX_DATA"])


@pytest.fixture
def gpu_compiler():
    """Runs a module with XLA's GPU compiler, in a process of its own: it may stall or abort."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    if folder := os.environ.get("ECGJAX_GPU_COMPILER"):
        plain["PYTHONPATH"] = folder
    elif missing := launches.what_is_missing():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)

    def run(command, **variables):
        done = subprocess.run(
            [sys.executable, "-m", *command.split()],
            env=plain | {"JAX_PLATFORMS": "cpu"} | variables,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def clean():
    """Four clips of real ECG, with normal and ventricular beats."""
    return signals.real(4)


@pytest.fixture(scope="session")
def noisy(clean):
    return signals.with_noise(clean, 5).astype(np.float32)


@pytest.fixture
def to_the_bit(method):
    """Without LLVM's optimiser, two programs of `bank` fuse different products into their sums."""
    name = "jax_disable_most_optimizations"
    before = jax.config.values[name]
    jax.config.update(name, before and method != "bank")
    # A default device has programs of its own in memory.
    with jax.default_device(jax.devices()[0] if method == "bank" else None):
        yield
    jax.config.update(name, before)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
