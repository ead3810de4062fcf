"""Time the default method's gradient on a large batch: python -m benchmarks.large_gradient"""

import resource
import time

import jax
import numpy as np

import ecgjax
from benchmarks import common

RECORDS, FS = 512, 500


def loss(records):
    return (ecgjax.denoise(records, FS, lead_axis=1) ** 2).sum()


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    print(common.hardware())
    leads = common.twelve_leads()
    records = np.resize(leads, (RECORDS, *leads.shape[1:])).astype(np.float32)
    start = time.perf_counter()
    gradient = jax.jit(jax.grad(loss)).lower(records).compile()
    print(f"compiling: {time.perf_counter() - start:.0f} s, with a peak of {peak_gib():.1f} GiB")
    spent = common.seconds(lambda: gradient(records))
    print(f"running: {spent:.0f} s, with a peak of {peak_gib():.1f} GiB")
    forward = jax.jit(loss).lower(records).compile()
    print(f"that is {spent / common.seconds(lambda: forward(records)):.1f} forward passes")


if __name__ == "__main__":
    main()
