"""A user's function of one lead gets all that the built-in methods have."""

import argparse
import dataclasses
import gc
import pickle
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import ecgjax
from ecgjax import Filtered, Method
from ecgjax.execution import compiling, tiles
from ecgjax.execution.fingerprints import fingerprint
from ecgjax.filters import ekf
from tests import signals
from tests.once import jit
from tests.signals import FS

pytestmark = [
    pytest.mark.xdist_group("eks"),
    pytest.mark.filterwarnings("ignore::ecgjax.SignalWarning"),
]
CLEAN = np.stack([signals.drawn()] * 4)
NOISY = signals.with_noise(CLEAN, 0, correlation=0.5).astype(np.float32)


def leaky(params, lead):
    """The template, and a running mean of what it leaves."""

    def step(level, residual):
        level += params["gain"] * jnp.nan_to_num(residual - level)
        return level, level

    return lead.template + jax.lax.scan(step, 0.0, lead.samples - lead.template)[1]


def kalman(params, lead):
    params = params["kalman"].per_sample(lead.fs)
    output = jax.lax.scan(partial(ekf.step, params), ekf.init(params, lead.levels), lead.inputs)[1]
    (mean, covariance), spread = output.filtered, output.innovation_variance
    likelihood = jax.scipy.stats.norm.logpdf(output.innovation, scale=spread**0.5)
    return Filtered(lead.template + mean.amplitude, covariance.d, likelihood)


LEAKY = Method("leaky", leaky, {"gain": 0.3, "order": 1})
KALMAN = Method("ekf", kalman, {"kalman": ecgjax.default_params("ekf")})


def test_it_is_the_filter_that_was_written_in_the_signals_units():
    volts = NOISY / 1000 + 2e-3
    model = ecgjax.fit(volts, FS, LEAKY.with_params({"gain": 0.2}))
    template = np.asarray(model.template, float)
    expected = template + lfilter([0.2], [1, -0.8], volts - model.baseline - template)
    np.testing.assert_allclose(ecgjax.apply(model, volts), expected, atol=1e-7)
    output = ecgjax.denoise(volts.T, FS, LEAKY, params={"gain": 0.2}, axis=0)
    np.testing.assert_allclose(output.T, expected, atol=1e-7)
    assert model.method == "leaky" and np.isnan(ecgjax.analyze(volts, FS, LEAKY).std).all()


def test_with_a_variance_and_a_likelihood_it_does_what_the_built_in_filter_does():
    gappy = np.where(np.arange(NOISY.shape[1]) // 100 == 9, np.nan, NOISY)
    for ours, theirs in zip(*(ecgjax.analyze(gappy, FS, x) for x in (KALMAN, "ekf")), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    ours, theirs = (ecgjax.tune(gappy, FS, x, steps=3) for x in (KALMAN, "ekf"))
    np.testing.assert_allclose(ours.losses, theirs.losses, atol=1e-3)
    assert ours.params["kalman"].q_shape == pytest.approx(theirs.params.q_shape, rel=1e-2)


def test_any_pytree_is_tuned_and_its_whole_numbers_stay():
    params = LEAKY.params | {"spare": [np.ones((2, 3))]}
    tuned = ecgjax.tune(NOISY, FS, LEAKY, clean=CLEAN, params=params, only=["gain"], steps=8)
    assert tuned.losses[-1] < tuned.losses[0] - 1 and 0 < tuned.params["gain"] < 0.15
    assert tuned.params["order"].dtype == np.int32 and np.all(tuned.params["spare"][0] == 1)
    with pytest.raises(ValueError, match="no gian; it has gain, spare.0"):
        ecgjax.tune(NOISY, FS, LEAKY, clean=CLEAN, params=params, only=["gian"])
    with pytest.raises(ValueError, match="leaky needs clean references"):
        ecgjax.tune(NOISY, FS, LEAKY)
    with pytest.raises(TypeError, match="built-in method"):
        ecgjax.save_params(tuned.params, "unwritten.json")


def test_it_is_a_pytree_that_passes_through_jit_vmap_and_grad():
    def loss(method, rows):
        return jnp.mean(jax.vmap(lambda row: ecgjax.denoise(row, FS, method))(rows) ** 2)

    def plain(gain):
        return np.mean(np.asarray(ecgjax.denoise(NOISY, FS, LEAKY, params={"gain": gain})) ** 2)

    gradient = jit(jax.grad(loss))(LEAKY.with_params({"gain": 0.3}), NOISY).params["gain"]
    assert gradient == pytest.approx((plain(0.31) - plain(0.29)) / 0.02, rel=0.01)


def test_a_stream_takes_it_and_does_not_go_by_its_name():
    stream = ecgjax.Stream(FS, Method("ekf", lambda _, lead: 0 * lead.template))
    assert np.median(np.abs(stream.push(NOISY[0])[15 * FS :])) == 0


def test_built_in_methods_are_values_of_the_same_kind():
    eks = Method.named("eks")
    assert (eks.name, eks.params) == ("eks", ecgjax.default_params("eks"))
    stiff = eks.params.replace(q_shape=0.1)
    expected = ecgjax.denoise(NOISY, FS, params=stiff)
    copy = pickle.loads(pickle.dumps(eks.with_params(stiff)))
    np.testing.assert_array_equal(ecgjax.denoise(NOISY, FS, copy), expected)
    np.testing.assert_array_equal(ecgjax.apply(ecgjax.fit(NOISY, FS, copy), NOISY), expected)


def test_an_edited_helper_or_constant_takes_effect_and_nothing_else_compiles_anew():
    notebook = {"jax": jax}
    run = "def run(_, lead): return jax.lax.scan(step, 0, lead.template)[1]"
    exec(f"FACTOR = 1\ndef step(_, x): return 0, FACTOR * x\n{run}", notebook)
    method = Method("mine", notebook["run"])
    model = ecgjax.fit(NOISY, FS, method)
    for edit, factor in (("", 1), ("FACTOR = 2", 2), ("def step(_, x): return 0, 3 * x", 3)):
        exec(edit, notebook)
        np.testing.assert_allclose(ecgjax.apply(model, NOISY), factor * model.template, atol=1e-5)
        compiled = compiling._program.cache_info().misses
        np.testing.assert_allclose(
            ecgjax.denoise(NOISY, FS, method), factor * model.template, atol=1e-5
        )
        assert compiling._program.cache_info().misses == compiled


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float = 1.0

    @property
    def double(self):
        return 2 * self.gain


def test_edits_are_seen_wherever_the_function_reads():
    table, slotted = np.zeros(9, np.float32), Slotted()
    namespace = argparse.Namespace(gain=1.0, slope=1.0)
    options = {"cutoff": [1.0], "function": jnp.sin, "callback": np.sin, "key": jax.random.key(0)}

    @jax.custom_vjp
    def passing(x):
        return x

    passing.defvjp(lambda x: (x, None), lambda _, cotangent: (namespace.slope * cotangent,))

    @jax.jit
    def helper(x):
        x = jax.pure_callback(options["callback"], jax.ShapeDtypeStruct((), x.dtype), x)
        return options["function"](x * table) + sum(options["cutoff"]) * slotted.double

    def step(state, x):
        return passing(state) * namespace.gain, helper(x) + jax.random.normal(options["key"])

    def now():
        return fingerprint(lambda x: jax.lax.scan(step, 0.0, x), np.ones(3, np.float32))

    found = [now(), now()]
    for edit in (
        lambda: table.fill(1),
        lambda: options["cutoff"].append(2),
        lambda: options.update(function=jnp.cos),
        lambda: options.update(callback=np.cos),
        lambda: options.update(key=jax.random.key(1)),
        lambda: setattr(slotted, "gain", 1 + 2e-7),
        lambda: setattr(namespace, "gain", 2.0),
        lambda: setattr(namespace, "slope", 2.0),
    ):
        edit()
        found += [now(), now()]
    assert [found.index(x) for x in found] == [2 * (at // 2) for at in range(18)]


def test_writing_into_an_array_that_it_reads_takes_effect():
    gains = np.ones(signals.LENGTH)
    method = Method("mine", lambda _, lead: gains * lead.template)
    before = ecgjax.denoise(NOISY, FS, method)
    gains *= 2
    np.testing.assert_allclose(ecgjax.denoise(NOISY, FS, method), 2 * before, atol=1e-5)


def test_programs_and_their_functions_are_released(monkeypatch):
    def run(_, lead):
        return lead.template

    ecgjax.denoise(NOISY, FS, Method("passing", run))
    alive, scale = weakref.ref(run), compiling.stage(lambda row, *, factor: factor * row)
    del run
    monkeypatch.setenv("ECGJAX_CACHE", "off")
    for number in range(compiling.MAX_PROGRAMS):
        tiles.tiled(scale)(NOISY[:1, :1], factor=number)
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    ("run", "params", "error", "says"),
    [
        (lambda _, lead: lead.phase[::2], None, ValueError, "'wrong' has shape"),
        (lambda _, lead: (lead.phase, 1), None, TypeError, "'wrong' must be an array of floats"),
        (lambda _, lead: lead.phase > 0, None, TypeError, "floats, not bool"),
        (leaky, {"gain": "high"}, TypeError, "only numbers"),
        (kalman, {"kalman": KALMAN.params["kalman"].replace(r_scale=0)}, ValueError, "r_scale"),
        ("eks", None, TypeError, "a function run"),
    ],
)
def test_mistakes_are_named(run, params, error, says):
    with pytest.raises(error, match=says):
        ecgjax.denoise(NOISY, FS, Method("wrong", run, params))


def test_a_traced_value_in_a_closure_is_refused():
    def loss(gain):
        return ecgjax.denoise(NOISY, FS, Method("closed", lambda _, x: gain * x.template)).sum()

    with pytest.raises(TypeError, match="pass that in its params"):
        jax.grad(loss)(1.0)
