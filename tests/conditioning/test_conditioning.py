import jax
import numpy as np
import pytest
from scipy import ndimage

from ecgjax.conditioning.bands import between_frames
from ecgjax.conditioning.baseline import running_median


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
