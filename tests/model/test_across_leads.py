import numpy as np

from ecgjax.conditioning.bands import responses
from ecgjax.conditioning.grid import Grid
from ecgjax.model import across_leads


def test_equals_the_update_made_band_by_band_in_time(x64):
    grid, rng = Grid(1280, 128), np.random.default_rng(0)
    heart = rng.standard_normal((5, 2)) @ rng.standard_normal((2, grid.length))
    variances = rng.uniform(0.05, 0.3, (5, 1))
    x = heart + np.sqrt(variances) * rng.standard_normal(heart.shape)
    x, present = np.pad(x, ((0, 0), (0, 256))), np.arange(384) < np.full((5, 1), 320)
    present[1, 75:100] = False

    together, expected = np.repeat(present.all(0), 4), x.copy()
    noise = across_leads.INDEPENDENT * variances[:, 0] * together.sum() / 5
    for shape in responses(grid.core_hertz, across_leads.EDGES):
        band = np.fft.irfft(np.fft.rfft(x * together) * shape)
        C = band @ band.T
        R = np.diag(noise + 1e-5 * C.diagonal())
        expected -= together * (R @ np.linalg.solve(C + R, band))
    output = across_leads.combine(np.fft.rfft(x), variances * np.ones(384), present, grid)
    np.testing.assert_allclose(np.fft.irfft(output), expected, atol=1e-8)
