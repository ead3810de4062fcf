import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from ecgjax.execution import tiles
from tests import signals

# Padding four signals to a full tile would be most of the work. The demo has the real size.
FULL_TILE, tiles.CPU_TILE = tiles.CPU_TILE, 4

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_once(tmp_path_factory):
    """Workers and subprocesses share what they compile, and leave the user's cache alone.

    Most programs here run once or twice, so LLVM does not polish them. The demo's test does.
    """
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    base = tmp_path_factory.getbasetemp()
    cache = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ["XDG_CACHE_HOME"] = str(cache)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache / "jax")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", str(cache / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="session")
def data():
    """The folder of PhysioNet databases."""
    if "ECGJAX_DATA" not in os.environ:
        reason = "needs the PhysioNet recordings: set ECGJAX_DATA (docs/development.md)"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return Path(os.environ["ECGJAX_DATA"])


@pytest.fixture(scope="session")
def clean():
    """Four clips of real ECG, with normal and ventricular beats."""
    return signals.real(4)


@pytest.fixture(scope="session")
def noisy(clean):
    return signals.with_noise(clean, 5).astype(np.float32)


@pytest.fixture
def polished(monkeypatch):
    """Tiles and compiler as users have them, for a test with hours of signal."""
    monkeypatch.setattr(tiles, "CPU_TILE", FULL_TILE)
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
