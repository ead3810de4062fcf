"""Check which devices hold the results and do the work. test_devices.py runs this on four."""

import re
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import ecgjax
from ecgjax.execution import tiles
from tests import signals
from tests.once import jit

ROWS = signals.with_noise(np.stack([signals.drawn(seconds=10)] * 8), 5).astype(np.float32)
COLLECTIVES = r" (all-gather|all-to-all|collective-permute)(-start)?\("


def split(kind, shape=(4,), spec=("a",)):
    mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)], axis_types=(kind,) * len(shape))
    return NamedSharding(mesh, PartitionSpec(*spec))


def halved(tile, *, factor):
    return factor * jnp.fft.irfft(jnp.fft.rfft(tile))


def results_stay_with_their_input():
    expected = ecgjax.analyze(ROWS, 128, "ekf")
    for place in (jax.devices()[2], split(AxisType.Explicit)):
        given = jax.device_put(ROWS, place)
        with jax.transfer_guard("disallow"):
            result = ecgjax.analyze(given, 128, "ekf")
        assert result.signal.sharding.is_equivalent_to(given.sharding, 2)
        assert all(x.devices() == given.devices() for x in result)
        np.testing.assert_allclose(result.signal, expected.signal, atol=5e-3)
        np.testing.assert_array_equal(result.peaks, expected.peaks)


def no_device_repeats_work():
    """Each device's program transforms a quarter of the rows, and so does its gradient."""
    rows = np.tile(ROWS, (2, 1))

    def run(x):
        return tiles.tiled(halved)(x, factor=jnp.float32(0.5))

    def gradients(x):
        tiled = tiles.tiled(halved)
        return jax.grad(lambda c, x: jnp.sum(tiled(x, factor=c) ** 2), (0, 1))(0.5, x)

    expected = rows / 2, (np.sum(rows**2), rows / 2)
    cases = [split(kind) for kind in (AxisType.Auto, AxisType.Explicit)]
    for sharding in (*cases, split(AxisType.Explicit, (2, 2), ("b",)), None):
        for function, wanted in zip((run, gradients), expected, strict=True):
            explicit = sharding and sharding.mesh.explicit_axes
            with jax.set_mesh(sharding.mesh) if explicit else nullcontext():
                given = jax.device_put(rows, sharding) if sharding else rows
                options = {} if sharding else {"in_shardings": cases[0]}
                program = jax.jit(function, **options).lower(given).compile()
                result = program(given)
            text = program.as_text()
            assert set(re.findall(r"\[(\d+),[\d,]+\]\S* fft\(", text)) == {"4"}
            assert (sharding and "b" in sharding.spec) or not re.search(COLLECTIVES, text)
            for pair in zip(*map(jax.tree.leaves, (result, wanted)), strict=True):
                np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-5)
    uneven = jax.device_put(rows[:7], split(AxisType.Auto, spec=()))
    np.testing.assert_allclose(jax.jit(run)(uneven), rows[:7] / 2, atol=1e-5)


def a_batch_on_explicit_axes_is_never_gathered():
    long = np.tile(ROWS, 4).reshape(4, 2, -1)
    sharding = split(AxisType.Explicit)
    with jax.set_mesh(sharding.mesh):
        given = jax.device_put(long, sharding)
        program = jit(lambda x: ecgjax.denoise(x, 128, "ekf")).lower(given).compile()
        result = program(given)
        jax.eval_shape(lambda x: ecgjax.analyze(x, 128, "ekf", lead_axis=1), given)
        jax.eval_shape(jax.vmap(lambda x: ecgjax.denoise(x, 128, "ekf")), given)
    assert result.sharding.spec[0] == "a" and not re.search(COLLECTIVES, program.as_text())
    np.testing.assert_allclose(result, ecgjax.denoise(long, 128, "ekf"), atol=5e-3)


if __name__ == "__main__":
    import tests.conftest  # noqa: F401  (it makes the tiles small)

    no_device_repeats_work()
    a_batch_on_explicit_axes_is_never_gathered()
    results_stay_with_their_input()
