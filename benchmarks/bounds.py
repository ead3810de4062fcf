"""The least time that each piece of work could take here, from its arithmetic and its bytes.

Only what the result cannot do without is counted: the networks, the transforms at the signal's own
rate, the kernels and the filter's steps; and one pass over the input and the output. All of it is
taken to run as fast as a large matrix product, or a copy, does.
"""

import math
import re
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.common import seconds
from ecgjax import learned
from ecgjax.beats import evidence, peaks
from ecgjax.conditioning.grid import Grid
from ecgjax.learned import gains
from ecgjax.learned.unet import POOL
from ecgjax.methods import gaussians
from ecgjax.methods.leads import KERNELS
from ecgjax.model import mean_beat, single_beat
from ecgjax.windows import Windows

# Operations for a sample: of a kernel's value, slope and variance; of a kernel in a step of its
# fit; and of the smoother, forward and back.
KERNEL, KERNEL_STEP, SMOOTHER = 30, 22, 90
BEAT_POINTS, BEATS_PER_SECOND = 96, 1.2


class Work(NamedTuple):
    operations: float
    numbers: float  # that are read or written

    def ms(self):
        arithmetic, memory = _rates()
        return 1000 * max(self.operations / arithmetic, self.numbers / memory)


@cache
def _rates():
    """Operations a second, and numbers read or written a second."""
    matrix, long = jnp.ones((2048, 2048)), jnp.ones(2**22)
    product, copy = jax.jit(lambda x: x @ x), jax.jit(lambda x: x + 1)
    spent = seconds(lambda: product(matrix), 5), seconds(lambda: copy(long), 50)
    return 2 * len(matrix) ** 3 / spent[0], 2 * long.size / spent[1]


def _network(weights, steps):
    def depth(name):
        level = re.match(r"(before|after|down|up)(\d)", name)
        return int(level[2]) + (level[1] in ("down", "up")) if level else 0

    layers = {name: w for name, w in weights.items() if w.ndim == 2 and name != "whole"}
    return 2 * steps * sum(w.size / POOL ** depth(name) for name, w in layers.items())


def _transform(grid):
    return 2.5 * grid.size * math.log2(grid.size)


def _observing(grid, leads):
    first = _network(learned.shipped("detector")["first"], grid.core / evidence.PATCH)
    return 2 * leads * _transform(grid) + min(leads, peaks.VOTERS) * first


def auto(hearts, grid, leads=1, independent=1):
    network = _network(learned.shipped("bank")["gains"], grid.filled_frames / gains.PATCH)
    each = _observing(grid, independent) + independent * (network + 4 * _transform(grid))
    return Work(hearts * each, 2 * hearts * leads * grid.length)


def eks(hearts, grid, leads, independent):
    fit = KERNELS * mean_beat.BINS * mean_beat.FIT_STEPS * KERNEL_STEP
    lead = fit + mean_beat.KNOTS * KERNELS * KERNEL + grid.length * SMOOTHER
    each = _observing(grid, independent) + independent * lead
    return Work(hearts * each, 2 * hearts * leads * grid.length)


def single_beats(signals, grid):
    steps = gaussians.MAX_KERNELS * (single_beat.STEPS[0] / 2 + single_beat.STEPS[1])
    beats = BEATS_PER_SECOND * grid.length / grid.fs
    each = _observing(grid, 1) + beats * BEAT_POINTS * steps * KERNEL_STEP
    return Work(signals * each, 2 * signals * grid.length)


def detection(samples, fs):
    windows = Windows(samples, fs)
    return Work(windows.count * _observing(Grid(windows.length, fs), 1), samples)


def smoothing(samples):
    """It reads the signal, its baseline and three tables, and writes one signal."""
    return Work(SMOOTHER * samples, 6 * samples)
