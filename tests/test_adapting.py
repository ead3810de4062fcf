"""Fitting the default to one device's noise, and storing the result."""

import json
import warnings

import numpy as np
import pytest

import ecgjax
from ecgjax import learned
from ecgjax.api.tuning import adapting
from ecgjax.learned.gains import INPUTS, NEUTRAL, OUTPUTS, ParamsWithWeights
from tests import signals
from tests.cli.helpers import run, write_record
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("adapt")
TIME = np.arange(10 * FS) / FS
CLEAN = np.stack([signals.drawn(signals.beat_times(10, x), seconds=10) for x in np.r_[0.7:1.1:10j]])


def pumps(seed, count):
    """A wavering buzz where the QRS has its power."""
    rng = np.random.default_rng(seed)
    hertz = 12 + np.cumsum(rng.normal(0, 0.03, (count, TIME.size)), -1)
    return np.sin(2 * np.pi * (np.cumsum(hertz, -1) / FS + rng.random((count, 1)))) ** 3


def gain_and_share(params, added):
    """On other rows of the noise, with an atrial wave."""
    wave = 0.3 * CLEAN.std() * np.sin(2 * np.pi * 6 * TIME)
    noisy = CLEAN + added * CLEAN.std() / added.std() / 2
    plain, marked = (
        np.asarray(ecgjax.denoise(x, FS, params=params)) for x in (noisy, noisy + wave)
    )
    return signals.gain_db(CLEAN, noisy, plain).mean(), np.median((marked - plain) @ wave) / (
        wave @ wave
    )


@pytest.fixture
def few_clips(monkeypatch):
    monkeypatch.setattr(adapting, "CLIPS", 96)
    monkeypatch.setattr(adapting, "VALIDATION_CLIPS", 16)


@pytest.mark.slow
def test_the_command_fits_a_devices_noise_and_keeps_small_waves(tmp_path, monkeypatch, few_clips):
    monkeypatch.chdir(tmp_path)
    write_record(tmp_path / "clean", {"II": CLEAN.ravel()})
    np.save("noise.npy", 1000 * pumps(0, 10))
    line = "adapt clean.hea --noise noise.npy --noise-fs 128 --steps 200 -o device.json"
    result = run(*line.split())
    assert "gain:" in result.stdout and "kept of lone P waves" in result.stdout
    assert json.loads((tmp_path / "device.json").read_text())["version"] == 2
    before, after = (
        gain_and_share(x, pumps(1, 10)) for x in (None, ecgjax.load_params("device.json"))
    )
    assert after[0] > before[0] + 1 and after[1] > before[1] - 0.08
    assert "--overwrite" in run(*line.split(), code=2).stderr


def test_it_warns_if_it_did_no_good(few_clips, monkeypatch):
    monkeypatch.setattr(adapting, "_train", lambda *_: learned.shipped("bank")["gains"])
    with pytest.warns(UserWarning, match="did no good"):
        adapted = ecgjax.adapt(CLEAN, pumps(0, 4), FS)
    assert adapted.after.gain == pytest.approx(adapted.before.gain, abs=1e-3)


@pytest.mark.parametrize(
    ("clean", "noise", "says"),
    [
        (CLEAN, pumps(0, 1), "two pieces of noise"),
        (CLEAN.T, pumps(0, 3), "time must be the last axis"),
        (CLEAN * np.nan, pumps(0, 3), "no ten seconds without a gap"),
        (np.random.default_rng(0).normal(size=(3, TIME.size)), pumps(0, 3), "ECG with beats"),
    ],
)
def test_what_cannot_serve_is_refused(clean, noise, says):
    with pytest.raises(ValueError, match=says):
        ecgjax.adapt(clean, noise, FS)


def test_tuning_the_default_keeps_an_atrial_wave_that_looks_like_the_noise():
    rng = np.random.default_rng(0)
    in_band = np.abs(np.fft.rfftfreq(TIME.size, 1 / FS) - 5) < 3
    tremor = np.fft.irfft(np.fft.rfft(rng.normal(size=(2, *CLEAN.shape))) * in_band)
    noisy = CLEAN + tremor[0] * CLEAN.std() / tremor.std() / 2
    with warnings.catch_warnings(action="error"):
        tuned = ecgjax.tune(noisy, FS, clean=CLEAN, steps=40, batch_size=16).params
    assert tuned != ecgjax.default_params()
    assert gain_and_share(tuned, tremor[1])[1] > 0.85 * gain_and_share(None, tremor[1])[1]


def louder(by=1):
    weights = learned.shipped("bank")["gains"]
    return ParamsWithWeights(
        **vars(NEUTRAL), weights=weights | {"head.bias": weights["head.bias"] + by}
    )


def test_weights_are_stored_whole_and_used_everywhere(tmp_path):
    params, noisy = louder().replace(trust=2.0), signals.with_noise(CLEAN, 0).astype(np.float32)
    ecgjax.save_params(params, tmp_path / "p.json")
    assert ecgjax.load_params(tmp_path / "p.json") == params != louder()
    assert repr(louder()) != repr(louder(by=2))
    expected = ecgjax.denoise(noisy, FS, params=params)
    assert np.var(expected - CLEAN) > 1.2 * np.var(ecgjax.denoise(noisy, FS) - CLEAN)
    pytest.importorskip("torch", reason="the rest needs PyTorch")
    import torch

    layer = ecgjax.torch.Denoise(FS)
    layer.load_state_dict(ecgjax.torch.Denoise(FS, params=params, trainable=True).state_dict())
    np.testing.assert_allclose(layer(torch.tensor(noisy)), expected, atol=1e-5)
    layer.trust += 0.1
    assert layer.params.trust > 2 and layer.params.replace(trust=2.0) == params


def test_stored_weights_need_not_have_the_shipped_widths(tmp_path):
    """Releases differ in them. These open every gain, so the noise must pass."""
    shapes = {"stem": (INPUTS, 5), "whole": (5, 5), "head": (5, OUTPUTS)}
    weights = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    weights |= {f"{name}.bias": np.full(x[1], 10, np.float32) for name, x in shapes.items()}
    ecgjax.save_params(ParamsWithWeights(**vars(NEUTRAL), weights=weights), tmp_path / "p.json")
    noisy = signals.with_noise(CLEAN, 0).astype(np.float32)
    passed = ecgjax.denoise(noisy, FS, params=ecgjax.load_params(tmp_path / "p.json"))
    assert np.var(passed - noisy) < 0.05 * np.var(noisy - CLEAN)


@pytest.mark.parametrize(
    ("damage", "says"),
    [
        (lambda x: x["weights"].pop("stem"), "damaged"),
        (lambda x: x["weights"]["head"].update(float32="AAAA"), "damaged"),
        (lambda x: x["weights"]["stem"]["shape"].reverse(), "damaged"),
        (lambda x: x["weights"]["head.bias"].update(shape=[1], float32="AADAfw=="), "not those of"),
        (lambda x: x.update(method="lms", params={}), "lms has no weights"),
        (lambda x: x.update(version=1), "version is 2"),
    ],
)
def test_damaged_weights_are_refused(tmp_path, damage, says):
    ecgjax.save_params(louder(), path := tmp_path / "p.json")
    damage(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=says):
        ecgjax.load_params(path)
