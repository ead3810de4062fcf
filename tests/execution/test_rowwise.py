"""`by_rows` equals `vmap` under every transformation, although it runs in tiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecgjax
from ecgjax.execution import budget, platforms
from ecgjax.execution.budget import Load
from ecgjax.execution.rowwise import by_rows
from ecgjax.methods import METHODS

ROWS = np.random.default_rng(0).standard_normal((37, 5)).astype(np.float32)
RATES = np.float32([0.3, 0.7])


def of_row(rate, row):
    """Return a result with a derivative, one whose gradient is stopped, and an integer."""
    return jnp.sin(rate * row).cumsum(), jax.lax.stop_gradient(row).max(), row.argmax()


def total(run, rate, rows):
    waves, top, where = run(rate, rows)
    return jnp.sum(waves**2 * top[:, None] * where[:, None])


TRANSFORMS = {
    "grad": lambda f: jax.grad(f, (0, 1))(0.3, ROWS),
    "grad of one tile": lambda f: jax.grad(f, (0, 1))(0.3, ROWS[:3]),
    "jvp": lambda f: jax.jvp(f, (RATES[0], ROWS), (RATES[1], ROWS[::-1])),
    "hessian": lambda f: jax.hessian(f)(0.3, ROWS),
    "grad of grad": lambda f: jax.grad(lambda x: jax.grad(f)(0.3, x))(ROWS),
    "vmap of the shared": lambda f: jax.vmap(jax.value_and_grad(f), (0, None))(RATES, ROWS),
    "vmap of rows": lambda f: jax.vmap(jax.grad(f), (None, 2))(0.3, ROWS[..., None] * RATES),
    "grad of vmap": lambda f: jax.grad(lambda *x: jax.vmap(f)(*x) @ RATES, (0, 1))(
        RATES, RATES[:, None, None] * ROWS
    ),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f))(0.3, ROWS),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_is_vmap(name):
    def result(run):
        return jax.jit(lambda: TRANSFORMS[name](lambda *x: total(run, *x)))()

    tiled = result(lambda rate, rows: by_rows(of_row, jnp.asarray(rate), jnp.asarray(rows), Load()))
    expected = result(jax.vmap(of_row, (None, 0)))
    for pair in zip(*map(jax.tree.leaves, (tiled, expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in METHODS]
)
def test_a_gradient_keeps_only_copies_of_the_batch(method):
    def denoise(x):
        return ecgjax.denoise(x, 128, method)

    batch = jax.ShapeDtypeStruct((300, 3840), np.float32)
    for function in (denoise, jax.vmap(denoise)):
        kept = jax.tree.leaves(jax.eval_shape(lambda x, f=function: jax.vjp(f, x)[1], batch))
        assert sum(x.size * x.dtype.itemsize for x in kept) < 2 * batch.size * 4


def test_the_budget_sizes_the_tile(monkeypatch):
    load = Load(numbers=2**20)
    monkeypatch.setenv("ECGJAX_MEMORY", "0.5")
    with platforms.tracing_for("gpu"):
        assert (load.tile(), load.times(1000).tile()) == (128, 1)
        assert load.with_gradient().tile() < 128 / 3
    with platforms.tracing_for("cpu"):
        assert (load.tile(), load.times(64).tile()) == (budget.CPU_TILE, 2)


@pytest.mark.parametrize("value", ["much", "0", "-1", "nan", "4GB"])
def test_an_invalid_budget_is_refused(monkeypatch, value):
    monkeypatch.setenv("ECGJAX_MEMORY", value)
    with pytest.raises(ValueError, match="ECGJAX_MEMORY must be a number of GiB"):
        ecgjax.denoise(np.zeros((3, 1280)), 128)
