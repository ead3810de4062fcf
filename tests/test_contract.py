"""What every method promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecgjax
from ecgjax import Status
from ecgjax.filters.params import ranges
from ecgjax.methods import METHODS
from ecgjax.methods.method import algorithm_of
from tests import signals
from tests.once import jit
from tests.signals import FS, LENGTH, gain_db

pytestmark = pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning")
every_method = pytest.mark.parametrize(  # each on one worker, which traces it once
    "method", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in METHODS]
)


def least_gain(method):
    """On white noise at 0 dB. `gaussians` averages nothing: 43 numbers fit 105 samples."""
    return 3 if method == "gaussians" else 5


def assert_close(actual, expected, within=2e-3):
    """The error's RMS, relative to the signal's."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    np.testing.assert_array_equal(np.isnan(actual), np.isnan(expected))
    assert np.nanmean((actual - expected) ** 2) ** 0.5 <= within * np.nanstd(expected)


@every_method
def test_removes_noise(method):
    clean = np.stack([signals.drawn()] * 3)
    noisy = signals.with_noise(clean, 0)
    output = ecgjax.denoise(noisy, FS, method)
    assert output.shape == noisy.shape and output.dtype == np.float32
    assert gain_db(clean, noisy, output).min() > least_gain(method)


@every_method
def test_batch_equals_one_by_one(noisy, method):
    batch = ecgjax.denoise(noisy, FS, method)
    for row, expected in zip(noisy, batch, strict=True):
        assert_close(ecgjax.denoise(row, FS, method), expected)


@every_method
def test_denoise_is_apply_after_fit(noisy, method, to_the_bit):
    expected = ecgjax.denoise(noisy, FS, method)
    np.testing.assert_array_equal(ecgjax.apply(ecgjax.fit(noisy, FS, method), noisy), expected)
    result = ecgjax.analyze(noisy, FS, method)
    np.testing.assert_array_equal(result.signal, expected)
    assert np.all(result.std > 0)
    # The last clip starts with four seconds in which the lead was off.
    last = Status.PARTLY_BEATLESS if algorithm_of(METHODS[method]).uses_mean_beat else Status.OK
    assert result.status.tolist() == [Status.OK] * 3 + [last]


@pytest.mark.slow(but=["bank", "eks", "lms"])
@every_method
def test_under_jit_vmap_and_grad(noisy, method):
    """One program checks all three, to spare compilations. It has a gap and a dead signal."""
    batch = noisy.copy()
    batch[1, 900:1000], batch[2] = np.nan, 0

    def loss(params, batch):
        output = jax.vmap(lambda row: ecgjax.denoise(row, FS, params=params))(batch)
        return jnp.sum(jnp.nan_to_num(output) ** 2), output

    params = ecgjax.default_params(method)
    (by_params, by_signal), output = jit(jax.grad(loss, (0, 1), has_aux=True))(params, batch)
    assert_close(output, ecgjax.denoise(batch, FS, method))
    assert np.isfinite(jax.tree.leaves(by_params)).all() and np.any(jax.tree.leaves(by_params))
    assert np.isfinite(by_signal).all() and np.any(by_signal[1])
    assert not np.any(by_signal[1, 900:1000])

    headroom = {
        name: min(x - valid.low, valid.high - x)
        for name, valid in ranges(params).items()
        for x in [getattr(params, name)]
    }

    def moved(step):
        shifted = params.replace(
            **{name: getattr(params, name) + step * x for name, x in headroom.items()}
        )
        output = np.asarray(ecgjax.denoise(batch, FS, params=shifted), float)
        return np.array(jax.tree.leaves(shifted), float), np.nansum(output**2)

    (after, high), (before, low) = moved(0.05), moved(-0.05)
    assert (after - before) @ jax.tree.leaves(by_params) == pytest.approx(high - low, rel=0.03)


@pytest.mark.xdist_group("gaussians")
@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_steer_the_fit_of_a_single_beat(clean, seed):
    noisy = signals.with_noise(clean, 5, seed).astype(np.float32)
    scaled = ecgjax.denoise(3.3 * noisy, FS, "gaussians")
    assert_close(scaled / 3.3, ecgjax.denoise(noisy, FS, "gaussians"), within=1e-4)


@every_method
def test_units_do_not_matter(noisy, method):
    millivolts = ecgjax.denoise(noisy, FS, method)
    assert_close(ecgjax.denoise(noisy / 1000, FS, method) * 1000, millivolts)
    assert_close(ecgjax.denoise(noisy * 200 + 1024, FS, method) / 200, millivolts)


@every_method
def test_a_gap_stays_a_gap_and_harms_no_neighbour(method):
    clean = np.stack([signals.drawn()] * 3)
    noisy = signals.with_noise(clean, 5)
    gappy = noisy.copy()
    gappy[1, 1500:1800] = gappy[1, 2500] = np.nan
    whole, output = (np.asarray(ecgjax.denoise(x, FS, method)) for x in (noisy, gappy))
    np.testing.assert_array_equal(np.isnan(output), np.isnan(gappy))
    np.testing.assert_array_equal(output[[0, 2]], whole[[0, 2]])
    assert gain_db(clean, gappy, output)[1] > gain_db(clean, gappy, whole + 0 * gappy)[1] - 1


@every_method
def test_no_beat_is_drawn_into_a_signal_without_any(method):
    hiss = np.random.default_rng(0).standard_normal(LENGTH)
    batch = np.stack([hiss, np.full(LENGTH, 3.0), np.full(LENGTH, np.nan)])
    with pytest.warns(ecgjax.SignalWarning):
        result = ecgjax.analyze(batch, FS, method)
    assert result.status.tolist() == [Status.NO_BEATS, Status.FLAT, Status.MISSING]
    assert np.abs(result.signal[0]).max() < np.abs(hiss).max()
    assert not np.any(result.signal[1]) and np.isnan(result.signal[2]).all()
    np.testing.assert_allclose(result.baseline[1], 3)


@pytest.mark.slow(but=["bank"])
@every_method
def test_a_smooth_channel_among_the_leads_does_not_harm_the_ecg(method):
    """Cut at the ECG's beats, such a channel has large pieces that differ only by rounding."""
    clean, time = signals.drawn(), np.arange(LENGTH) / FS
    noisy = signals.with_noise(clean, 0)
    smooth = [np.sin(time / 3), np.sin(time), time**2, time % 14, np.exp(-time / 5)]
    records = np.stack([[noisy, channel] for channel in smooth])
    output = np.asarray(ecgjax.denoise(records, FS, method, lead_axis=1))
    assert np.isfinite(output).all()
    assert gain_db(clean, noisy, output[:, 0]).min() > least_gain(method)


@every_method
def test_half_an_hour_stays_finite(method):
    clean = signals.drawn(seconds=1800)
    noisy = signals.with_noise(clean, 0).astype(np.float32)
    output = ecgjax.denoise(noisy, FS, method)
    assert np.isfinite(output).all() and gain_db(clean, noisy, output) > least_gain(method)


@every_method
def test_new_data_and_params_trace_nothing(noisy, method, traces):
    ecgjax.denoise(noisy, FS, method)
    params = jax.tree.map(lambda value: np.float64(value * 0.999), ecgjax.default_params(method))
    traces.clear()
    ecgjax.denoise(np.tile(noisy, (2, 1))[:7, :-99], FS, params=params)
    assert not traces


@pytest.fixture
def traces():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_trace_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x)(0)
    assert seen, "the listener hears nothing"
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
@every_method
def test_lowers_for_accelerators(method):
    function = jax.jit(lambda x: ecgjax.analyze(x, 250, method))
    shape = jax.ShapeDtypeStruct((5, 2500), np.float32)  # no other test has traced this
    text = jax.export.export(function, platforms=["cuda", "tpu"])(shape).mlir_module()
    assert "callback" not in text and "xla_cpu_small_call" not in text
    products = [line for line in text.splitlines() if "= stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@every_method
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
def test_gpu_equals_cpu(noisy, method):
    on_cpu = ecgjax.denoise(jax.device_put(noisy, jax.devices("cpu")[0]), FS, method)
    assert on_cpu.devices() == set(jax.devices("cpu")[:1])
    assert_close(ecgjax.denoise(noisy, FS, method), on_cpu)
