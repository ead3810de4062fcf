"""The interface of a method: a `fit` and an `apply` for one window of all the leads of a record.

Both get samples without their baseline, scaled to a typical amplitude of one.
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
    usable: Bool[Array, " leads"]  # whether the lead has enough beats for a model
    baseline: Float[Array, "leads n"]  # the wander that was subtracted, on the scale of `samples`
    needed: Bool[Array, " leads"] | None = None  # False for derived leads, whose output is unused
    group: int | None = None  # how many leads `each_lead` takes at a time; None for all

    def each_lead(self, function: Callable[..., T]) -> Callable[..., T]:
        """Map a function over the leads, as `jax.vmap` does. Derived leads may get zeros."""
        return for_each_needed(function, self.needed, self.group)


# What `apply` can be asked for: the signal, the signal and its variance, or the likelihood alone.
Wanted = Literal["signal", "variance", "likelihood"]
KernelChoice = int | Literal["PQRST"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Filtered:
    """What the function of a `Method` returns if it has more to report than the signal.

    Each field has the shape of `Lead.samples`. A field that a call does not need is never computed.

    Attributes:
        signal: The denoised samples, on the scale of `Lead.samples`.
        variance: The variance of each sample's error. Without it, `analyze` gives NaN for `std`.
        log_likelihood: The log-density of each sample, given those before it. With it, `tune` needs
            no clean references.
    """

    signal: Float[Array, "*leads n"] | None = None
    variance: Float[Array, "*leads n"] | None = None
    log_likelihood: Float[Array, "*leads n"] | None = None


def log_normal(innovation: Array, variance: Array) -> Array:
    return -(jnp.log(2 * jnp.pi * variance) + innovation**2 / variance) / 2


class Kalman(NamedTuple):
    """One of the four extended Kalman filters."""

    module: ModuleType  # `filters.ekf` or `filters.diff_ekf`
    smooth: bool


class Algorithm(NamedTuple):
    """A method without its parameters. It decides which programs are compiled."""

    fit: Callable[[Window, Grid, KernelChoice], Any]
    # The first three arguments are the parameters, the networks' weights and the result of `fit`.
    apply: Callable[[Any, Any, Any, Window, Grid, Wanted], Filtered]
    networks: tuple[str, ...] = ()  # the shipped weights that `apply` is given
    highpass: float = HIGHPASS  # the cutoff of its baseline filter, in Hz
    tile_divisor: int = 1  # makes tiles smaller, to keep large intermediates in the cache
    floats_per_sample: int = 20  # the method's working memory, for each sample of a lead
    floats_per_beat_pair: int = 0  # further working memory, for each pair of beats
    uses_mean_beat: bool = False  # whether it assumes that all beats resemble one mean beat
    has_kernels: bool = False
    has_five_waves: bool = False  # whether its kernels may be "PQRST"
    has_likelihood: bool = False
    needs_exact_rate: bool = False  # if False, nearby sampling rates share a program
    may_lose_small_waves: bool = False  # such as lone P waves; if so, `tune` penalises that loss
    kalman: Kalman | None = None

    @property
    def causal_filter(self) -> ModuleType | None:
        """The module of a Kalman filter without a smoother, which a stream can resume, or None."""
        return self.kalman.module if self.kalman and not self.kalman.smooth else None
