import numpy as np
import pytest

import ecgjax
from tests import signals
from tests.signals import FS, LENGTH

pytestmark = pytest.mark.xdist_group("gaussians")
HUM = 0.3 * np.sin(2 * np.pi * 50.2 * np.arange(LENGTH) / FS)


def test_mains_drops_out_and_p_waves_stay():
    clean = signals.drawn()
    output = np.asarray(ecgjax.denoise(clean + HUM, FS, "gaussians"))
    assert np.corrcoef(clean, output)[0, 1] > 0.97
    p_waves = np.round((signals.beat_times() - 0.16) * FS).astype(int)
    np.testing.assert_allclose(output[p_waves] - output[p_waves - 10], 0.15, atol=0.04)


@pytest.mark.parametrize("seconds", [30, 70])
def test_features_rebuild_each_beat(seconds):
    clean = 1000 * signals.drawn(seconds=seconds)
    model = ecgjax.fit(clean, FS, "gaussians")
    used, around = np.asarray(model.peaks) >= 0, np.arange(-30, 50)
    assert used.sum() == signals.beat_times(seconds).size
    amplitude, width, centre, offset = (np.asarray(x)[used][1:-1] for x in model.features)
    time = around[:, None, None] / FS
    by_formula = (offset + (amplitude * np.exp(-((time - centre) ** 2) / 2 / width**2)).sum(-1)).T
    rebuilt = np.asarray(model.features.rebuild(around / FS))
    np.testing.assert_allclose(rebuilt[used][1:-1], by_formula, atol=0.1)
    assert np.std(by_formula - clean[model.peaks[used][1:-1, None] + around]) < 15
    assert 4 <= np.median((amplitude != 0).sum(-1)) < 14 and not rebuilt[~used].any()


def test_the_kernel_count_can_be_set():
    features = ecgjax.fit(signals.drawn(), FS, "gaussians", kernels=3).features
    assert features.amplitude.shape[-1] == 3 and np.all(features.amplitude[:30] != 0)
    with pytest.raises(ValueError, match="has no kernels"):
        ecgjax.fit(signals.drawn(), FS, "lms", kernels=3)
