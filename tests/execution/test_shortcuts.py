"""The CPU shortcuts change no result, never abort, and are not used where they may be unsafe."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ecgjax
from ecgjax.execution.hints import unfused
from ecgjax.execution.scans.dispatch import with_fused_scans
from tests import signals
from tests.execution import steps
from tests.once import needs_shortcuts

RNG = np.random.default_rng(0)
TABLE, WIDE = (np.float32(RNG.normal(size=size)) for size in (9, 300))


def smoothed(rate, inputs, unused=None):
    return lax.scan(lambda state, x: (jnp.tanh(rate * state + x), state * x), 0.3, inputs)[1]


def stepping(function, width=()):
    """Return a filter whose step passes its state through `function(state, sample)`."""

    def run(rate, inputs):
        def step(state, x):
            state = rate * function(state, x) + x
            return state, jnp.sum(state)

        return lax.scan(step, jnp.zeros(width), inputs)[1]

    return run


def index(x):
    return (x > 0) + (x > 1).astype(int)


def there_and_back(rate, inputs, between=jnp.sin):
    return smoothed(rate, between(smoothed(rate, inputs))[::-1] * TABLE[0])


# Each filter, and the number of compiled functions that its loops become.
FILTERS = {
    "an unused and a constant argument": (lambda rate, x: smoothed(0.9, rate * x, x + 1), 1),
    "two passes": (there_and_back, 1),
    "a transform between them": (partial(there_and_back, between=lambda x: jnp.fft.fft(x).real), 2),
    "a jit around all": (jax.jit(lambda r, x: jnp.sort(smoothed(r, x + TABLE @ TABLE))), 1),
    "functions": (
        stepping(
            lambda s, x: (
                (
                    jax.nn.softplus(s) * jax.nn.sigmoid(x) * jnp.arctan2(jnp.sin(s), 2 + jnp.cos(x))
                    - jax.nn.gelu(s, False) % 0.7 * (1 + s * s) ** -0.3 * jnp.expm1(-jnp.abs(x))
                )
                / 3
            )
        ),
        1,
    ),
    "a small matrix": (stepping(lambda s, x: TABLE.reshape(3, 3) @ s / 4, 3), 0),
    "sums": (stepping(lambda s, x: jnp.tanh(s * WIDE[:51]) - s.max() / 9 + s.mean(), 51), 1),
    "long sums": (stepping(lambda s, x: jnp.tanh(s * WIDE) - s.max() / 9 + s.mean(), 300), 0),
    "a window": (stepping(lambda s, x: jnp.append(s[1:], x) * jnp.sum(s * TABLE) / 99, 9), 1),
    "a look-up": (stepping(lambda s, x: s[index(x)] * jnp.roll(s, 1) / 99, 4), 1),
    "a branch": (stepping(lambda s, x: lax.cond(x > 0, jnp.sin, jnp.cos, s)), 1),
    "an inner loop": (stepping(lambda s, x: lax.fori_loop(0, 3, lambda _, s: jnp.sin(s), s)), 1),
    "a scatter": (stepping(lambda s, x: s.at[index(x)].add(x) / 2, 4), 0),
    "a sort": (stepping(lambda s, x: jnp.sort(s * TABLE) / 9, 9), 0),
    "a solver": (stepping(lambda s, x: jnp.linalg.solve(3 * np.eye(2) + jnp.sin(x), s), 2), 0),
    "whole numbers and flags": (steps.integers_and_flags, 1),
    "an empty state": (stepping(lambda s, x: s, 0), 0),
    "half precision": (stepping(lambda s, x: jnp.float32(jnp.bfloat16(x) / 2)), 0),
}


@needs_shortcuts
@pytest.mark.parametrize("name", FILTERS)
def test_any_scan_gives_its_plain_values_and_gradients(name):
    (run, functions), inputs = FILTERS[name], np.float32(RNG.normal(size=(40, 30)))

    def results(run):
        def loss(rate, inputs):
            return jnp.sum(jnp.sin(jax.vmap(run, (None, 0))(rate, inputs)))

        lowered = jax.jit(loss).lower(0.5, inputs)
        return lowered, (
            lowered.compile()(0.5, inputs),
            *jax.jit(jax.grad(loss, (0, 1)))(0.5, inputs),
        )

    (lowered, actual), (_, plain) = results(partial(with_fused_scans, run)), results(run)
    assert lowered.as_text().count("xla_cpu_small_call") == functions
    for pair in zip(actual, plain, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-3, atol=1e-3)


@needs_shortcuts
@pytest.mark.parametrize("method", ["eks", "diff-eks"])
def test_the_smoothers_and_their_gradients_take_the_shortcut(method):
    def loss(params, x):
        return ecgjax.denoise(x, signals.FS, params=params).var()

    batch = jax.ShapeDtypeStruct((2, signals.LENGTH), np.float32)
    lowered = jax.jit(jax.grad(loss)).lower(ecgjax.default_params(method), batch)
    assert lowered.as_text().count("xla_cpu_small_call") == 2


@needs_shortcuts
@pytest.mark.parametrize("outer", [1, 5])
def test_two_axes_of_signals_run_as_one(outer):
    def nested(run):
        return jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (None, 1))).trace(0.5, inputs)

    inputs = RNG.standard_normal((3, outer, 20)).astype(np.float32)
    fused, plain = nested(partial(with_fused_scans, smoothed)), nested(smoothed)
    assert f"f32[20,{3 * outer}]" in str(fused.jaxpr)
    np.testing.assert_allclose(*(f.lower().compile()(0.5, inputs) for f in (fused, plain)), 1e-4)


@needs_shortcuts
def test_barriers_go_where_arithmetic_meets_a_move_and_change_nothing():
    def function(x):
        return jnp.sum(jnp.pad(jnp.sin(x), 3) ** 2) + jnp.sum(jnp.cos(x) @ x)

    x, apart = np.linspace(0, 9, 5000, dtype=np.float32), partial(unfused, function)
    assert str(jax.make_jaxpr(apart)(x)).count("ecgjax_barrier") == 2
    for actual, plain in zip(
        *(jax.jit(jax.value_and_grad(f))(x) for f in (apart, function)), strict=True
    ):
        np.testing.assert_allclose(actual, plain, rtol=1e-4, atol=1e-5)


LATER_JAX = """
import jax.extend.core, jax.interpreters.batching
del jax.extend.core.ClosedJaxpr, jax.interpreters.batching.fancy_primitive_batchers
jax.__version__ = "0.99.0"
"""
PLAIN = """
import sys, ecgjax, jax, numpy
x = numpy.load(sys.argv[1])
outputs = [ecgjax.denoise(x, 128, name) for name in sys.argv[2:]]
numpy.save(sys.argv[1], [*outputs, jax.jit(lambda x: ecgjax.denoise(x, 128, "eks"))(x)])
assert not [name for name in sys.modules if name.startswith("ecgjax.execution.cpu")]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "plain", "methods"),
    [(LATER_JAX, "", ["auto", "eks"]), ("", "1", [])],
    ids=["later JAX", "by choice"],
)
def test_the_plain_path_gives_the_same_without_any_shortcut(
    noisy, tmp_path, before, plain, methods
):
    np.save(file := tmp_path / "x.npy", noisy[0])
    command = [sys.executable, "-c", before + PLAIN, file, *methods]
    subprocess.run(command, env=os.environ | {"ECGJAX_PLAIN": plain}, check=True)
    for name, output in zip([*methods, "eks"], np.load(file), strict=True):
        expected = ecgjax.denoise(noisy[0], signals.FS, name)
        assert np.var(output - expected) < 1e-5 * np.var(expected)


def test_several_leads_of_single_beats_reach_their_transforms_in_order():
    """One version of XLA passed an order of axes through a barrier that its FFT then refused."""
    leads = signals.with_noise(np.tile(signals.drawn(seconds=10), (3, 2, 1)), 20)
    output = ecgjax.denoise(leads, signals.FS, "gaussians", lead_axis=1)
    assert np.std(output - leads) < 0.2 * leads.std()
