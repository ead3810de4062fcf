"""Traces the public functions with jaxtyping's run-time checks on. See test_shapes.py."""

from typing import Any, Self

import jax
import jaxtyping
import numpy as np
import pytest
from beartype import BeartypeConf, FrozenDict, beartype

# The hook decorates each method on its own, and beartype can resolve `Self` only for a whole class.
CONFIG = BeartypeConf(hint_overrides=FrozenDict({Self: Any}), is_pep484_tower=True)


def check(function):
    """Constructors are left out, since JAX rebuilds pytrees with placeholders for their arrays."""
    return function if function.__name__ == "__init__" else beartype(function, conf=CONFIG)


PACKAGES = "conditioning filters learned beats model methods"
jaxtyping.install_import_hook([f"ecgjax.{name}" for name in PACKAGES.split()], "__main__.check")

import ecgjax  # noqa: E402
from ecgjax.filters import beat_kf  # noqa: E402
from ecgjax.methods import METHODS  # noqa: E402

# No two of the axes have the same length, so that a shape cannot match by chance.
FS, RECORDS = 250, jax.ShapeDtypeStruct((2, 12, 2500), np.float32)

with pytest.raises(jaxtyping.TypeCheckError):
    beat_kf.init(ecgjax.default_params("beat-kf"), jax.numpy.ones((2, 3)), jax.numpy.ones(()))

for method in METHODS:
    jax.eval_shape(lambda x, method=method: ecgjax.analyze(x, FS, method, lead_axis=1), RECORDS)
jax.eval_shape(lambda x: ecgjax.measure(x, FS, lead_axis=1), RECORDS)
options = {"kernels": "PQRST", "baseline": "median", "detector": "length-transform"}
jax.eval_shape(lambda x: ecgjax.denoise(x, FS, "eks", **options), RECORDS)


def own_model(samples):
    phase = ecgjax.cardiac_phase(np.arange(100, 2500, 200), 2500)
    kernels = ecgjax.fit_kernels(samples, phase, 5)
    return ecgjax.posterior(samples, FS, phase=phase, kernels=kernels, noise_variance=0.01)


jax.eval_shape(own_model, RECORDS)
