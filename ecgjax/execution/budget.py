"""The memory budget, and the number of rows in a tile that follows from it."""

import math
import os
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ecgjax.execution.platforms import on_cpu

VARIABLE, DEFAULT_GIB = "ECGJAX_MEMORY", 5.0
# Signals in a tile on a CPU. LLVM unrolls a loop over fewer signals into scalar code.
CPU_TILE = 32
GRADIENT_MEMORY_FACTOR = 4.5  # a gradient's memory, relative to that of the forward pass


class Load(NamedTuple):
    """The resources that processing one row needs, from which the tile size is computed.

    Attributes:
        signals: The number of signals that one row counts as, against `CPU_TILE`. A larger value
            gives a smaller tile on a CPU. A tile should stay under 32 MB there, because glibc maps
            fresh pages for every larger allocation.
        numbers: The number of floats that are in memory at the same time for one row.
        grouped_signals: The value that replaces `signals` under `jit`, for a chain that then loops
            over groups of leads.
    """

    signals: float = 1
    numbers: float = 2**20
    grouped_signals: int | None = None

    def in_one_program(self) -> "Load":
        """Return the load under `jit`, where a CPU's cores share one tile of twice the size."""
        return self._replace(signals=(self.grouped_signals or self.signals) / 2)

    def times(self, factor: float) -> "Load":
        """Return the load with its memory multiplied by `factor`."""
        return self._replace(numbers=factor * self.numbers)

    def with_gradient(self) -> "Load":
        return self.times(GRADIENT_MEMORY_FACTOR)

    def tile(self) -> int:
        """Return the number of rows in a tile, which is at least one.

        It is as many as fit in the budget. On a CPU it is also limited to the rows that are needed
        to fill the vector units.
        """
        fitting = max(int(budget() / self.numbers / jnp.result_type(float).itemsize), 1)
        return min(fitting, math.ceil(CPU_TILE / self.signals)) if on_cpu() else fitting


def budget() -> float:
    """Return the working memory that one tile may use, in bytes."""
    text = os.environ.get(VARIABLE, "").strip()
    if not text:
        return min(DEFAULT_GIB * 2**30, _device_bytes() / 2)
    try:
        gib = float(text)
    except ValueError:
        gib = math.nan
    if not 0 < gib < math.inf:
        raise ValueError(f"{VARIABLE} must be a number of GiB above zero, such as 2.5: {text!r}")
    return gib * 2**30


@cache
def _device_bytes() -> float:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)
