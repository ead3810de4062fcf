"""Compile the scan kernels for a GPU that is not present. test_kernel.py runs this.

It needs XLA's GPU compiler:

python -m tests.execution.compile_kernels [COMPUTE_CAPABILITY]
"""

import os
import sys
from functools import partial
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
from jax.experimental.mosaic.gpu import FragmentedArray
from jax.sharding import SingleDeviceSharding

from benchmarks import launches
from ecgjax.execution import platforms
from ecgjax.execution.scans.dispatch import with_fused_scans
from tests.execution import steps


def refusing_unsigned(create):
    """Wrap the constructor of Mosaic GPU's arrays so that it rejects unsigned 32-bit vectors.

    Mosaic GPU can lose an integer's sign, and its interpreters do not show that.
    """

    def checked(self, **parts):
        create(self, **parts)
        assert self.is_signed or str(self.mlir_dtype) != "i32" or not self.shape

    return checked


def main(capability="9.0"):
    os.environ["ECGJAX_SCAN"] = "kernel"
    place = SingleDeviceSharding(launches.absent_gpu(capability))
    types = [jax.ShapeDtypeStruct(x, np.float32, sharding=place) for x in ((), (300, 5000))]
    default = SimpleNamespace(compute_capability=capability)
    # Mosaic GPU asks the default device for its architecture, and treats a CPU as an H100.
    patched = mock.patch("jax.extend.backend.get_default_device", lambda: default)
    FragmentedArray.__init__ = refusing_unsigned(FragmentedArray.__init__)
    for run in steps.FILTERS:
        with patched, platforms.tracing_for("gpu"):
            function = steps.value_and_derivatives(partial(with_fused_scans, run))
            text = jax.jit(function).lower(*types).compile().as_text()
        assert "mosaic_gpu" in text and launches.launches(text) < 100, run.__name__


if __name__ == "__main__":
    main(*sys.argv[1:])
