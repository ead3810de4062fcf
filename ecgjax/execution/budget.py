"""How many rows make a tile."""

import math
import os
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ecgjax.execution.platforms import on_cpu

VARIABLE, DEFAULT_GIB = "ECGJAX_MEMORY", 5.0
CPU_TILE = 32  # LLVM unrolls a loop over fewer signals into scalar code
GRADIENT = 4.5  # times the memory of the forward pass


class Load(NamedTuple):
    """What the work on one row takes."""

    signals: float = 1  # a row counts as so many on a CPU, where a tile past 32 MB gets fresh pages
    numbers: float = 2**20  # that are held at once
    # Replaces `signals` under `jit`, for a chain that loops over groups of leads there.
    grouped_signals: int | None = None

    def in_one_program(self) -> "Load":
        """Under `jit` a CPU shares one tile among its cores, so that tile is twice as large."""
        return self._replace(signals=(self.grouped_signals or self.signals) / 2)

    def times(self, factor: float) -> "Load":
        return self._replace(numbers=factor * self.numbers)

    def with_gradient(self) -> "Load":
        return self.times(GRADIENT)

    def tile(self) -> int:
        """As many rows as the budget holds; on a CPU, no more than fill its vector units."""
        fitting = max(int(budget() / self.numbers / jnp.result_type(float).itemsize), 1)
        return min(fitting, math.ceil(CPU_TILE / self.signals)) if on_cpu() else fitting


def budget() -> float:
    """The bytes that one tile may work in."""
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
