"""The contract's other half: every method behaves like any JAX function.

Each transformation turns a function from a vector to a number into another, so they compose. The
new one has the same value, or that of the derivative in one direction.
"""

import multiprocessing
import zlib
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import ecgjax
from ecgjax.methods import METHODS
from tests import signals
from tests.once import jit
from tests.signals import FS

MESH = jax.make_mesh((1,), ("batch",), axis_types=(AxisType.Auto,))
SPLIT = PartitionSpec("batch")
SIGNAL = signals.real(1)[0, : 10 * FS] + 0.1 * np.random.default_rng(0).standard_normal(10 * FS)


def exported(f):
    return lambda x: jax.export.export(jax.jit(f))(jax.ShapeDtypeStruct(x.shape, x.dtype)).call(x)


SAME = {
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([x + 0.01, x]))[1],
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda x: jax.lax.scan(lambda _, y: (None, f(y)), None, x[None])[1][0],
    "shard_map": lambda f: (
        lambda x: jax.shard_map(
            lambda y: f(y[0])[None], mesh=MESH, in_specs=SPLIT, out_specs=SPLIT
        )(x[None]).sum(0)
    ),
    "export": exported,
}
DIRECTION = np.array([0.7, -1.3])
DERIVATIVES = {
    "grad": lambda f: lambda x: jax.grad(f)(x) @ DIRECTION,
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (0 * x + DIRECTION,))[1],
}
# JAX itself cannot nest these: an export is closed to all but jit and grad, and a mesh has one map.
PAIRS = [
    (outer, inner)
    for outer in SAME | DERIVATIVES
    for inner in SAME | DERIVATIVES
    if inner != "export" and (outer, inner) != ("shard_map", "shard_map")
]


def cases(method):
    rng = np.random.default_rng(zlib.crc32(method.encode()))
    pairs = [PAIRS[index] for index in rng.choice(len(PAIRS), 2, replace=False)]
    return [*((name,) for name in SAME | DERIVATIVES), *pairs]


@cache
def problem(method):
    """A number, as a function of a step in the parameters and a step in the signal."""
    model, params = ecgjax.fit(SIGNAL, FS, method), ecgjax.default_params(method)
    rng = np.random.default_rng(0)
    weights, direction = rng.standard_normal((2, SIGNAL.size))
    turns = jax.tree.map(lambda value: value * rng.uniform(-1, 1), params)

    def loss(steps):
        moved = jax.tree.map(lambda value, turn: value + steps[0] * turn, params, turns)
        return weights @ ecgjax.apply(model, SIGNAL + steps[1] * direction, moved)

    return loss


def derivative_by_differences(f):
    return lambda x: (f(x + 1e-7 * DIRECTION) - f(x - 1e-7 * DIRECTION)) / 2e-7


@pytest.mark.slow(but=["eks-jit"])
@pytest.mark.parametrize(
    ("method", "names"),
    [
        pytest.param(
            method,
            names,
            id="-".join([method, *names]),
            marks=pytest.mark.xdist_group(f"x64 {method}"),
        )
        for method in METHODS
        for names in cases(method)
    ],
)
def test_in_float64_against_the_plain_call_or_finite_differences(x64, method, names):
    loss, at = problem(method), np.zeros(2)
    transformed = reduce(lambda f, name: (SAME | DERIVATIVES)[name](f), reversed(names), loss)
    derivatives = [name for name in names if name in DERIVATIVES]
    if len(derivatives) == 2:  # a second difference would have no digits left
        loss = jit(DERIVATIVES[derivatives[1]](loss))
    expected = (derivative_by_differences(loss) if derivatives else loss)(at)
    actual = jit(transformed)(at)
    assert actual.dtype == np.float64
    np.testing.assert_allclose(actual, expected, rtol=1e-3 if derivatives else 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_all_of_denoise_traces_under_shard_map_and_strict_promotion(method):
    def analyzed(rows):
        return ecgjax.analyze(rows, FS, method)

    rows = jax.ShapeDtypeStruct((1, 9 * FS), np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        spread = jax.shard_map(analyzed, mesh=MESH, in_specs=SPLIT, out_specs=SPLIT)
        assert jax.eval_shape(spread, rows).signal.shape == rows.shape


@pytest.mark.xdist_group("eks")
def test_a_gradient_does_not_depend_on_what_was_differentiated_before(noisy):
    model, params = ecgjax.fit(noisy[0], FS, "eks"), ecgjax.default_params("eks")

    def of(name):
        return lambda x: ecgjax.apply(model, noisy[0], params.replace(**{name: x})).var()

    first = jit(jax.grad(of("q_shape")))(1.0)
    assert jit(jax.grad(of("r_scale")))(1.0) != first != 0
    assert jit(jax.grad(jax.checkpoint(of("q_shape"))))(1.0) == pytest.approx(
        float(first), rel=1e-3
    )


@pytest.mark.xdist_group("lms")
def test_debug_nans_is_silent_about_the_padding(noisy):
    with jax.debug_nans(True), jax.debug_infs(True):
        assert np.isfinite(ecgjax.analyze(noisy[:, :-99], FS, "lms").signal).all()


def denoise_and_report(queue):
    try:
        ecgjax.denoise(SIGNAL, FS)
    except RuntimeError as error:
        queue.put(str(error))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_raises_at_once():
    jnp.zeros(1).block_until_ready()
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=denoise_and_report, args=(queue,))
    child.start()
    try:
        assert 'multiprocessing_context="spawn"' in queue.get(timeout=60)
    finally:
        child.kill()
