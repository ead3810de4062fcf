import numpy as np
import pytest

import ecgjax
from tests import signals
from tests.signals import FS

pytestmark = pytest.mark.xdist_group("stream")
CLEAN = signals.drawn()
NOISY = signals.with_noise(CLEAN, 0)


def streamed(stream, chunks):
    return np.concatenate([*map(stream.push, chunks), stream.flush()], -1)


@pytest.mark.parametrize("method", ["ekf", "diff-ekf", "lms", "mvss-lms"])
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
    both = streamed(ecgjax.Stream(FS), [np.stack([NOISY[:700], np.zeros(700)])])
    np.testing.assert_array_equal(both[0], streamed(ecgjax.Stream(FS), [NOISY[:700]]))
    stream = ecgjax.Stream(FS)
    stream.push(np.zeros((2, 5)))
    with pytest.raises(ValueError, match="chunks must all have shape"):
        stream.push(np.zeros(5))
