import numpy as np

from ecgjax.conditioning.bands import responses
from ecgjax.conditioning.grid import Grid
from ecgjax.model import across_leads


def test_equals_the_update_made_band_by_band_in_time(x64):
    grid, rng = Grid(1280, 128), np.random.default_rng(0)
    heart = rng.standard_normal((5, 2)) @ rng.standard_normal((2, grid.length))
    variances = rng.uniform(0.05, 0.3, (5, 1)) * np.ones(grid.length)
    x = heart + np.sqrt(variances) * rng.standard_normal(heart.shape)
    valid = np.ones(x.shape, bool)
    valid[1, 300:400] = False

    together, expected = valid.all(0), x.copy()
    noise = across_leads.INDEPENDENT * variances @ together / 5
    for shape in responses(grid.hertz, across_leads.EDGES):
        band = np.fft.irfft(np.fft.rfft(x * together, grid.size) * shape)
        C = band @ band.T
        R = np.diag(noise + 1e-5 * C.diagonal())
        expected -= together * (R @ np.linalg.solve(C + R, band))[:, : grid.length]
    output = across_leads.combine(x, variances, valid, grid)
    np.testing.assert_allclose(output, expected, atol=1e-8)
