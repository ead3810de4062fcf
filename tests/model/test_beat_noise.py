import jax
import numpy as np

from ecgjax.model import beat_noise


def twelve_leads(rng):
    ecg = 3 * rng.standard_normal((8, 3)) @ rng.standard_normal((3, 20 * 100))
    i, ii, *chest = ecg + 0.1 * rng.standard_normal(ecg.shape)
    return np.stack([i, ii, ii - i, -(i + ii) / 2, i - ii / 2, ii - i / 2, *chest])


def test_no_lead_is_regressed_on_leads_that_carry_its_noise():
    leads = twelve_leads(np.random.default_rng(0))
    leads[[0, 1, *range(6, 12)]] += np.random.default_rng(1).standard_normal((8, 2000))
    leads[2:6] = np.array([[-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]]) @ leads[:2]
    others = [np.flatnonzero(row).tolist() for row in jax.jit(beat_noise.regressors)(leads)]
    assert others[0] == [1, *range(6, 12)]
    assert others[2:6] == [[*range(6, 12)]] * 4
    assert others[6] == [0, 1, *range(7, 12)]


def test_regression_equals_least_squares():
    beats = twelve_leads(np.random.default_rng(0))[6:].reshape(6, 20, 100)
    found = jax.jit(beat_noise.from_other_leads)(beats, np.ones_like(beats), ~np.eye(6, dtype=bool))
    for lead, beat in ((0, 0), (4, 13)):
        others = np.delete(beats[:, beat], lead, 0).T
        residual = np.linalg.lstsq(others, beats[lead, beat])[1]
        np.testing.assert_allclose(found[lead, beat], residual[0] / (100 - 5), rtol=0.02)


def test_one_lead_gets_its_noise_from_neighbours_despite_an_ectopic_beat():
    rng = np.random.default_rng(0)
    beats = 5 * rng.standard_normal(200) + 0.5 * rng.standard_normal((20, 200))
    beats[7] *= -1
    found = np.asarray(jax.jit(beat_noise.from_neighbours)(beats, np.ones_like(beats)))
    np.testing.assert_allclose(np.delete(found, 7), 0.25, rtol=0.3)
    assert found[7] < 0.6
