"""The extended Kalman smoother as a hand-written CUDA kernel, with one thread for each signal."""

import numpy as np
from numba import cuda

from benchmarks import kalman_peers

THREADS = 32  # small blocks, so that a few thousand signals reach every multiprocessor

is_available = cuda.is_available
step = cuda.jit(device=True)(kalman_peers.step.py_func)


@cuda.jit
def smooth(residual, slope, shape_variance, variances, back, output):
    i, zero = cuda.grid(1), np.float32(0)
    if i >= residual.shape[1]:
        return
    noise = variances[i, 0], variances[i, 1], variances[i, 2], variances[i, 3]
    state = zero, zero, variances[i, 0], zero, variances[i, 4], zero
    for k in range(len(residual)):
        state, saved = step(state, residual[k, i], slope[k, i], shape_variance[k, i], noise)
        for j in range(6):
            back[k, j, i] = saved[j]
    x0, x1 = state[0], state[1]
    for k in range(len(residual) - 1, -1, -1):
        output[k, i], L = x1, back[k, :, i]
        x0, x1 = L[4] + L[0] * x0 + L[1] * x1, L[5] + L[2] * x0 + L[3] * x1


class OnDevice:
    """The output, which is copied to the host only when it is compared."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array.copy_to_host()


def on_device(params, levels, inputs):
    """Return a function that runs the kernel and waits for it to finish.

    The inputs must have time on their first axis, and no missing samples.
    """
    tables = inputs.residual, inputs.slope, params.q_shape * inputs.shape_variance
    given = (*tables, kalman_peers.variances_of(params, levels))
    arrays = [cuda.to_device(np.ascontiguousarray(x, np.float32)) for x in given]
    length, count = inputs.residual.shape
    back, output = (cuda.device_array(x, np.float32) for x in ((length, 6, count), (length, count)))

    def run():
        smooth[-(-count // THREADS), THREADS](*arrays, back, output)
        cuda.synchronize()
        return OnDevice(output)

    return run
