import jax.numpy as jnp
import numpy as np

from ecgjax.beats.cutting import Rows
from ecgjax.model import fine_detail
from tests import signals
from tests.once import jit

FS, TIME = 500, np.arange(5000)
POSITIONS = np.float32(signals.beat_times(10) * FS)  # between the samples
NOISE = 0.1 * np.random.default_rng(0).standard_normal(TIME.size)


@jit
def repeated(upper):
    rows = Rows(jnp.asarray(POSITIONS), POSITIONS > 0, FS, fine_detail.SPAN)
    return fine_detail.template(upper, jnp.ones(TIME.size, bool), rows, True)


def ripples(positions, seconds):
    away = (TIME - positions[:, None]) / FS - seconds
    return np.sum(np.exp(-((away / 0.008) ** 2)) * np.cos(2 * np.pi * 110 * away), 0)


def test_without_noise_the_template_equals_the_repeated_detail():
    detail = ripples(POSITIONS, 0.02)
    assert np.std(repeated(detail) - detail) < 0.12 * detail.std()


def test_the_template_has_far_less_noise_than_the_mean_beat():
    assert np.var(repeated(NOISE)) < NOISE.var() / POSITIONS.size / 15


def test_a_beat_that_was_not_paced_gets_no_spike():
    paced = np.arange(POSITIONS.size) % 3 > 0
    output = np.asarray(repeated(2 * ripples(POSITIONS[paced], -0.16) + NOISE))
    heights = np.abs(output[np.int32(POSITIONS - 0.16 * FS)[:, None] + np.arange(-3, 4)]).max(-1)
    assert heights[paced].min() > 1.3 and heights[~paced].max() < 0.15
