import jax
import numpy as np
import pytest

import ecgjax
from ecgjax.api import streaming
from ecgjax.execution import arrays
from ecgjax.pipeline import streaming as hops
from tests import signals
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("stream")
CLEAN = signals.drawn()
NOISY = signals.with_noise(CLEAN, 0)


def streamed(stream, chunks):
    return np.concatenate([*map(stream.push, chunks), stream.flush()], -1)


@pytest.mark.parametrize("method", ["ekf", "diff-ekf", "lms", "mvss-lms", "auto"])
def test_gains_after_the_warm_up_however_it_is_chunked(method):
    stream, noisy = ecgjax.Stream(FS, method), NOISY.copy()
    noisy[2000:2030] = np.nan
    output = streamed(stream, [noisy])
    cuts = np.sort(np.random.default_rng(0).integers(0, noisy.size, 400))
    np.testing.assert_array_equal(streamed(stream, np.split(noisy, cuts)), output)
    np.testing.assert_array_equal(np.isnan(output), np.isnan(noisy))
    warm = slice(round(stream.warm_up * FS), None)
    assert signals.gain_db(CLEAN[warm], noisy[warm], output[warm]) > 4


def test_no_sample_waits_longer_than_the_stated_delay_and_memory_is_constant():
    stream, returned, held = ecgjax.Stream(FS), 0, []
    for count, sample in enumerate(NOISY[:1500], 1):
        returned += stream.push(sample).size
        assert count - returned <= stream.delay * FS <= FS
        held.append(sum(x.size for x in vars(stream).values() if isinstance(x, np.ndarray)))
    assert max(held[750:]) == max(held[:750]) and stream.status == ecgjax.Status.OK
    assert returned + stream.flush().size == 1500 and stream.flush().size == 0


def test_signals_side_by_side_are_independent():
    other = np.where(np.arange(NOISY.size) < 2000, 0, NOISY[::-1])  # it calls for fits of its own
    both = streamed(ecgjax.Stream(FS), [np.stack([NOISY, other])])
    np.testing.assert_array_equal(both[0], streamed(ecgjax.Stream(FS), [NOISY]))
    stream = ecgjax.Stream(FS)
    stream.push(np.zeros((2, 5)))
    with pytest.raises(ValueError, match="chunks must all have shape"):
        stream.push(np.zeros(5))


@pytest.mark.parametrize("method", ["diff-ekf", "auto"])
@pytest.mark.parametrize("lost", [np.nan, 0, 30], ids=["missing", "flat", "wild"])
def test_a_lost_lead_is_forgotten_within_twenty_seconds(method, lost):
    noisy = signals.with_noise(signals.drawn(seconds=45), 5)
    broken = noisy.copy()
    broken[12 * FS : 20 * FS] *= lost
    stream = ecgjax.Stream(FS, method)
    later, unbroken = (streamed(stream, [x])[40 * FS :] for x in (broken, noisy))
    np.testing.assert_array_equal(later, unbroken)


def test_carrying_the_state_on_is_as_good_as_fitting_at_every_hop(monkeypatch):
    fits, warm = [], slice(10 * FS, None)
    run = hops.refit
    monkeypatch.setattr(hops, "refit", lambda *x, **y: fits.append(1) or run(*x, **y))
    carried = streamed(ecgjax.Stream(FS), [NOISY])
    assert len(fits) < 30  # of 77 hops
    monkeypatch.setattr(streaming, "HOPS_PER_FIT", 1)
    fitted = streamed(ecgjax.Stream(FS), [NOISY])
    gains = [signals.gain_db(CLEAN[warm], NOISY[warm], y[warm]) for y in (carried, fitted)]
    assert gains[0] > gains[1] - 0.2


def test_flutter_is_not_flattened_by_the_model_of_the_beats_before_it():
    time = np.arange(CLEAN.size) / FS
    flutter = np.where(time < 20, CLEAN, 0.6 * np.sin(2 * np.pi * 4.5 * time))
    stream = ecgjax.Stream(FS)
    output = stream.push(signals.with_noise(flutter, 15))
    late = slice(23 * FS, output.size)
    assert output[late] @ flutter[late] / (flutter[late] @ flutter[late]) > 0.9
    assert stream.status == ecgjax.Status.PARTLY_BEATLESS


@pytest.mark.slow
def test_a_stream_in_float64_leaves_the_shared_weights_fit_for_float32():
    # In heavy noise the kernels' fit has nearly equal minima, and rounding chooses among them.
    chunks = [signals.with_noise(CLEAN, 20)[:1500]]
    before = streamed(ecgjax.Stream(FS), chunks)
    arrays._resident.cache_clear()
    with jax.enable_x64():
        double = streamed(ecgjax.Stream(FS), chunks)
    after = streamed(ecgjax.Stream(FS), chunks)
    np.testing.assert_array_equal(after, before)
    np.testing.assert_allclose(after, double, atol=0.002)
