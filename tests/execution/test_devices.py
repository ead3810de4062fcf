import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import ecgjax
from ecgjax import evaluation
from tests import signals


def results():
    clean = np.stack([signals.drawn()] * 40)
    noisy = signals.with_noise(clean, 0)
    table = evaluation.sweep(
        jax.random.key(0), clean, 128, methods=["ekf"], noises=["pink"], snrs=[0]
    )
    return {
        "denoise": ecgjax.denoise(noisy, 128, "ekf"),
        "tune": ecgjax.tune(noisy, 128, "ekf", steps=2, batch_size=100).losses,
        "sweep": table.snr_improvement,
    }


@pytest.mark.slow
@pytest.mark.xdist_group("ekf")
def test_four_devices_give_the_result_of_one(tmp_path):
    script = f"""
import ecgjax, jax, numpy, tests.conftest
from ecgjax.execution import tiles
from tests.execution.test_devices import results
device = lambda rows: rows + jax.lax.axis_index("rows")
used = tiles.tiled(device)(numpy.zeros(512))
assert set(used) == {{0, 1, 2, 3}}
numpy.savez({str(tmp_path / "four")!r}, **results())
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
    for name, expected in results().items():
        np.testing.assert_allclose(np.load(tmp_path / "four.npz")[name], expected, atol=5e-3)


@pytest.mark.slow
def test_arrays_stay_where_they_are_and_devices_share_the_work():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-m", "tests.execution.placement"], check=True, env=environment)
