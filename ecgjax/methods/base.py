"""What a method does: a `fit` and an `apply` on one window of all the leads of one heart.

Both see samples without their baseline and with a typical amplitude of one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.baseline import HIGHPASS
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.skipping import for_each_needed

T = TypeVar("T")


class Window(NamedTuple):
    samples: Float[Array, "leads n"]  # zero where not valid
    valid: Bool[Array, "leads n"]
    beats: Beats
    usable: Bool[Array, " leads"]  # whether the lead has beats enough for a model
    baseline: Float[Array, "leads n"]  # what was taken off, in the units of `samples`
    needed: Bool[Array, " leads"] | None = None  # the output of a derived lead is never read
    group: int | None = None  # how many leads `each_lead` takes at a time; None for all

    def each_lead(self, function: Callable[..., T]) -> Callable[..., T]:
        """`jax.vmap` over the leads. One that is not needed may get zeros."""
        return for_each_needed(function, self.needed, self.group)


# What `apply` can be asked for: the signal, that with its variance, or the likelihood alone.
Wanted = Literal["signal", "variance", "likelihood"]
KernelChoice = int | Literal["PQRST"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Filtered:
    """What a filter gives for each sample."""

    signal: Float[Array, "*leads n"] | None = None
    variance: Float[Array, "*leads n"] | None = None  # of the signal's error
    log_likelihood: Float[Array, "*leads n"] | None = None  # of the sample, given those before it


def log_normal(innovation: Array, variance: Array) -> Array:
    return -(jnp.log(2 * jnp.pi * variance) + innovation**2 / variance) / 2


class Kalman(NamedTuple):
    """One of the four extended Kalman filters."""

    module: ModuleType  # with its `init` and `step`
    smooth: bool


class Algorithm(NamedTuple):
    """All of a method but its numbers, and so all of it that decides what is compiled."""

    fit: Callable[[Window, Grid, KernelChoice], Any]
    apply: Callable[[Any, Any, Any, Window, Grid, Wanted], Filtered]  # params, weights, fitted, …
    networks: tuple[str, ...] = ()  # the shipped weights that `apply` is given
    highpass: float = HIGHPASS  # Hz
    tile_divisor: int = 1  # a tile that must stay in a cache holds this many times fewer signals
    floats_per_sample: int = 20  # numbers that it holds at once, for each sample
    floats_per_beat_pair: int = 0  # and for each pair of beats
    uses_mean_beat: bool = False  # whether it leans on one mean beat
    has_kernels: bool = False
    has_five_waves: bool = False  # whether its kernels may be "PQRST"
    has_likelihood: bool = False
    needs_exact_rate: bool = False  # or else nearby sampling rates share a program
    may_lose_small_waves: bool = False  # if so, `tune` adds a penalty for that
    kalman: Kalman | None = None

    @property
    def causal_filter(self) -> ModuleType | None:
        """One whose state a stream can carry from hop to hop."""
        return self.kalman.module if self.kalman and not self.kalman.smooth else None
