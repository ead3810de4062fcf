"""Lower bounds on each task's time on this machine, from its arithmetic and its memory traffic.

Only unavoidable work is counted: the networks, the FFTs at the signal's own sampling rate, the
Gaussian kernels, the filter's steps, and one pass over the input and the output. The arithmetic is
assumed to run as fast as a large matrix product, and the memory traffic as fast as a copy.
"""

import math
import re
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.common import seconds
from ecgjax import learned
from ecgjax.beats import evidence, voting
from ecgjax.conditioning.grid import Grid
from ecgjax.learned import gains
from ecgjax.learned.unet import POOL
from ecgjax.methods import gaussians
from ecgjax.methods.leads import KERNELS
from ecgjax.model import mean_beat, single_beat
from ecgjax.windows import Windows

# Floating-point operations per sample: to evaluate one Gaussian kernel's value, slope and variance;
# for one kernel in one step of the fit; and for the smoother's forward and backward passes.
KERNEL, KERNEL_STEP, SMOOTHER = 30, 22, 90
BEAT_POINTS, BEATS_PER_SECOND = 96, 1.2  # samples in a fitted beat, and the assumed heart rate


class Work(NamedTuple):
    operations: float
    numbers: float  # how many are read from memory or written to it

    def ms(self):
        """Return the lower bound in ms, which is set by the arithmetic or by the memory traffic."""
        arithmetic, memory = _throughput()
        return 1000 * max(self.operations / arithmetic, self.numbers / memory)


@cache
def _throughput():
    """Measure the operations per second, and the numbers read or written per second."""
    matrix, long = jnp.ones((2048, 2048)), jnp.ones(2**22)
    product, copy = jax.jit(lambda x: x @ x), jax.jit(lambda x: x + 1)
    spent = seconds(lambda: product(matrix), 5), seconds(lambda: copy(long), 50)
    return 2 * len(matrix) ** 3 / spent[0], 2 * long.size / spent[1]


def _network(weights, steps):
    """Count the operations of a U-Net on an input of `steps` time steps."""

    def depth(name):
        level = re.match(r"(before|after|down|up)(\d)", name)
        return int(level[2]) + (level[1] in ("down", "up")) if level else 0

    layers = {name: w for name, w in weights.items() if w.ndim == 2 and name != "whole"}
    return 2 * steps * sum(w.size / POOL ** depth(name) for name, w in layers.items())


def _transform(grid):
    """Count the operations of one real FFT."""
    return 2.5 * grid.size * math.log2(grid.size)


def _preprocessing(grid, leads):
    """Count the operations of conditioning and beat detection for one record."""
    first = _network(learned.shipped("detector")["first"], grid.core / evidence.PATCH)
    return 2 * leads * _transform(grid) + min(leads, voting.VOTERS) * first


def auto(records, grid, leads=1, independent=1):
    """Return the work of the default method. Only `independent` of the leads are filtered."""
    network = _network(learned.shipped("bank")["gains"], grid.filled_frames / gains.PATCH)
    each = _preprocessing(grid, independent) + independent * (network + 4 * _transform(grid))
    return Work(records * each, 2 * records * leads * grid.length)


def eks(records, grid, leads, independent):
    fit = KERNELS * mean_beat.BINS * mean_beat.FIT_STEPS * KERNEL_STEP
    lead = fit + mean_beat.KNOTS * KERNELS * KERNEL + grid.length * SMOOTHER
    each = _preprocessing(grid, independent) + independent * lead
    return Work(records * each, 2 * records * leads * grid.length)


def single_beats(signals, grid):
    """Return the work of `gaussians`, which fits kernels to every beat."""
    steps = gaussians.MAX_KERNELS * (single_beat.STEPS[0] / 2 + single_beat.STEPS[1])
    beats = BEATS_PER_SECOND * grid.length / grid.fs
    each = _preprocessing(grid, 1) + beats * BEAT_POINTS * steps * KERNEL_STEP
    return Work(signals * each, 2 * signals * grid.length)


def detection(samples, fs):
    windows = Windows(samples, fs)
    return Work(windows.count * _preprocessing(Grid(windows.length, fs), 1), samples)


def smoothing(samples):
    """Return the work of `apply`, which reads five arrays and writes one signal.

    The five are the signal, its baseline, and the template's value, slope and variance.
    """
    return Work(SMOOTHER * samples, 6 * samples)
