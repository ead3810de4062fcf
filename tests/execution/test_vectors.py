"""The fast implementations of array operations equal the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ecgjax.execution import packing, skipping, vectors
from ecgjax.execution.hints import in_memory

X = np.random.default_rng(0).standard_normal((3, 700)).astype(np.float32)


@pytest.mark.parametrize(("wide", "within"), [(False, 1e-6), (True, 1e-13)])
def test_phasors(wide, within):
    turns = (3 * X[0]).astype(float if wide else np.float32)
    with jax.enable_x64(wide):
        expected = np.exp(2j * np.pi * turns.astype(float))
        np.testing.assert_allclose(jax.jit(vectors.phasors)(turns), expected, atol=within)


@pytest.mark.parametrize(("rough", "within"), [(False, 4e-6), (True, 3e-4)])
def test_the_gaussian_is_within_its_stated_error(rough, within):
    x = np.r_[np.linspace(-9, 9, 999), 1e4]
    np.testing.assert_allclose(vectors.gaussian(x, rough), np.exp(-(x**2) / 2), atol=within)


def test_in_memory_changes_neither_values_nor_derivatives():
    def total(keep, x):
        return jax.vmap(lambda column: keep(jnp.sin(column)) @ keep(np.ones(3)), 1)(x).sum() ** 2

    results = (
        jax.jit(jax.value_and_grad(total, 1), static_argnums=0)(f, X)
        for f in (in_memory, jnp.asarray)
    )
    for actual, plain in zip(*results, strict=True):
        np.testing.assert_allclose(actual, plain, rtol=1e-4)


def test_unused_slots_are_skipped_under_vmap_too():
    used, calls = np.arange(700) < np.c_[[0, 130, 250]], []

    def squares(x):
        jax.debug.callback(lambda: calls.append(1))
        return x**2

    run = jax.vmap(lambda x, used: skipping.map_used(squares, x, used, 64))
    np.testing.assert_allclose(run(X, used), used * X**2)
    assert len(calls) == 4
    np.testing.assert_allclose(jax.grad(lambda x: run(x, used).sum())(X), 2 * used * X)


def test_a_group_that_no_row_needs_is_skipped():
    needed, calls = np.arange(12) < np.c_[[5, 8, 3]], []

    def square(x):
        jax.debug.callback(lambda: calls.append(1))
        return x**2

    run = jax.vmap(lambda x, needed: skipping.for_each_needed(square, needed, 4)(x))
    np.testing.assert_allclose(run(X[:, :12], needed), (np.arange(12) < 8) * X[:, :12] ** 2)
    assert len(calls) == 2


def test_unpacking_undoes_packing():
    tree = {"samples": X[:2, :3], "count": np.int32(-40_000), "flags": np.array([True, False])}
    for name, value in packing.pack(tree).unpack().items():
        np.testing.assert_array_equal(value, tree[name], strict=True)
