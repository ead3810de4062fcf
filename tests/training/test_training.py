import jax
import numpy as np
import pytest

from ecgjax import learned
from training import bank, boundaries, descent, detector, noises, quality, records


def toy(stop_at=None):
    """Least squares towards three, on random batches."""

    def draw(rng, number):
        if number == stop_at:
            raise KeyboardInterrupt
        return 3 + rng.standard_normal((2, 2), np.float32)

    def slope(networks, batch):
        error = np.asarray(networks["toy"]["w"]) - batch
        return np.mean(error**2), {"toy": {"w": error}}

    def start(rng, _):
        return {"toy": {"w": rng.standard_normal((2, 2), np.float32)}, "fixed": {"w": np.ones(2)}}

    return descent.Course(start, draw, slope, str, steps=600, rate=0.1, uses=2)


def test_a_run_that_is_stopped_goes_on_to_the_same_weights(tmp_path):
    whole = descent.train(toy(), {}, tmp_path / "whole", seed=1)
    with pytest.raises(KeyboardInterrupt):
        descent.train(toy(stop_at=200), {}, tmp_path / "broken", seed=1)
    resumed = descent.train(toy(stop_at=0), {}, tmp_path / "broken", seed=1)
    np.testing.assert_array_equal(resumed["toy"]["w"], whole["toy"]["w"])
    assert np.all(np.abs(whole["toy"]["w"] - 3) < 1)  # weight decay holds it a little short
    np.testing.assert_array_equal(whole["fixed"]["w"], 1)
    with pytest.raises(SystemExit, match="another seed"):
        descent.train(toy(), {}, tmp_path / "whole", seed=2)


def test_the_shipped_weights_have_the_shapes_that_training_makes_and_are_small():
    size = 0
    for stage in (detector, bank, quality, boundaries):
        begin = stage.start if stage is boundaries else stage.COURSES[0].start
        start = begin(np.random.default_rng(0), {})
        shipped = learned.shipped(stage.__name__.split(".")[1])
        assert jax.tree.map(np.shape, start) == jax.tree.map(np.shape, shipped)
        size += sum(2 * layer.size for layer in jax.tree.leaves(shipped))
    assert size < 2e6


def test_validation_shares_no_record_and_no_noise_with_fitting():
    assert records.names(True) and not set(records.names(True)) & set(records.names(False))
    assert not set(noises.HELD_OUT) & set(noises.ODDS | noises.WIDER)


def test_every_named_record_exists_and_none_is_set_aside_for_scoring(data):
    for database, _, name in records.names(True) + records.names(False):
        assert records.path_of(database, name).parent.name != "score"
