import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from ecgjax.conditioning import bands, rails
from ecgjax.conditioning.bands import between_frames
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.medians import median, running_median


def test_the_running_median_equals_scipys():
    x = np.random.default_rng(0).standard_normal(300).astype(np.float32)
    x[100:140] = 0.25
    median = jax.jit(running_median, static_argnums=1)(x, 5)
    np.testing.assert_allclose(median, ndimage.median_filter(x, 11, mode="wrap"), atol=1e-6)


@pytest.mark.parametrize("length", [512, 1000, 1250, 1125])
def test_values_between_frames_are_linear(length):
    values = np.random.default_rng(0).standard_normal(128)
    expected = np.interp(
        np.arange(length) * 128 / length, np.arange(128) + 3 / 8, values, period=128
    )
    between = jax.jit(between_frames, static_argnums=1)(values, length)
    np.testing.assert_allclose(between, expected, atol=1e-5)


def test_the_median_of_a_few_equals_numpys_lower_one():
    rng = np.random.default_rng(0)
    values, where = rng.integers(5, size=(40, 9)).astype(float), rng.random((40, 9)) < 0.7
    expected = np.nanquantile(np.where(where, values, np.nan), 0.5, -1, method="lower")
    np.testing.assert_array_equal(jax.jit(median)(values.T, where.T), expected)


@pytest.mark.parametrize("fs", [50, 128, 500])
def test_the_bands_sum_to_the_signal(fs):
    grid = Grid(10 * fs, fs)
    x = np.random.default_rng(0).standard_normal(grid.size).astype(np.float32)

    @jax.jit
    def again(x):
        spectrum = jnp.fft.rfft(x)
        slow, _, fast = bands.split(grid.to_core(spectrum), grid)
        below = jnp.fft.irfft(grid.from_core(bands.join(slow.sum(0), fast.sum(0))))
        return below + bands.upper_band(spectrum, grid)

    np.testing.assert_allclose(again(x), x, atol=1e-4)


@pytest.mark.parametrize(("level", "length"), [(0.1, 125), (1.1, 13)], ids=["flat", "at a rail"])
def test_the_shortest_stuck_stretch_is_found_wherever_it_starts(level, length):
    """The limit is 1 s for a flat stretch, and 0.1 s at a rail. One sample less is not stuck."""
    time = np.arange(1250)
    stuck = jax.jit(lambda x: rails.recorder_faults(x, Grid(1250, 125)))
    for start in range(70):
        for samples in (length, length - 1):
            held = (time >= start) & (time < start + samples)
            found = stuck(np.where(held, level, np.cos(time)))
            np.testing.assert_array_equal(found, held & (samples == length))
