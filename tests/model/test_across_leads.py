import jax
import numpy as np

from ecgjax import learned
from ecgjax.conditioning.bands import responses
from ecgjax.conditioning.grid import Grid
from ecgjax.model import across_leads


def test_equals_the_two_updates_made_band_by_band_in_time(x64):
    grid, rng = Grid(1280, 128), np.random.default_rng(0)
    network, variances = learned.shipped("leads")["leads"], rng.uniform(0.05, 0.3, 5)
    ecg, noise = (rng.normal(size=(5, k)) @ rng.normal(size=(k, grid.core)) for k in (2, 1))
    error = np.sqrt(variances[:, None]) * rng.standard_normal(ecg.shape)
    x, n, present = ecg + error, noise - error, np.arange(384) < np.full((5, 1), 320)
    present[1, 75:100] = False

    together, expected = np.repeat(present.all(0), 4), x.copy()
    shapes = responses(grid.core_hertz, across_leads.EDGES)
    bands = np.fft.irfft(np.fft.rfft(np.vstack([x, n]) * together) * shapes[:, None])
    sizes = across_leads.error_variances(network, bands @ bands.mT / together.sum(), variances)
    for band, (lost, shared, own) in zip(bands, np.asarray(sizes).mT, strict=True):
        kept, removed = np.split(band, 2)
        N, E = removed @ removed.T / together.sum(), np.diag(lost)
        restored = kept + E @ np.linalg.solve(N + E, removed)
        C, std = restored @ restored.T / together.sum(), np.sqrt(shared / N.diagonal())
        R = N * np.outer(std, std) + np.diag(own)
        expected += together * (restored - R @ np.linalg.solve(C + R, restored) - kept)
    given = *np.fft.rfft([x, n]), variances[:, None] * np.ones(384), present
    output = jax.jit(across_leads.combine, static_argnums=5)(network, *given, grid)
    assert np.std(expected - x) > 0.05
    np.testing.assert_allclose(np.fft.irfft(output), expected, atol=2e-3)
