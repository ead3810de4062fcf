"""What a method is: a `fit` and an `apply` on one window of all the leads of one heart.

Both see samples without their baseline and with a typical amplitude of one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from jaxtyping import Array, Bool, Float

from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.grid import Grid
from ecgjax.filters.params import Params


class Window(NamedTuple):
    samples: Float[Array, "leads n"]  # zero where not valid
    valid: Bool[Array, "leads n"]
    beats: Beats
    usable: Bool[Array, " leads"]  # whether the lead has beats enough for a model
    baseline: Float[Array, "leads n"]  # what was taken off, in the units of `samples`
    needed: Bool[Array, " leads"] | None = None  # the others are sums, and may come out as anything


# What `apply` can be asked for: the signal, that with its variance, or the surprise alone.
Wanted = Literal["signal", "variance", "surprise"]


class Filtered(NamedTuple):
    signal: Float[Array, "leads n"] | None = None
    variance: Float[Array, "leads n"] | None = None
    surprise: Float[Array, "leads n"] | None = None  # a negative log-likelihood


@dataclass(frozen=True, eq=False)
class Method:
    fit: Callable[[Window, Grid, int | None], Any]  # the last argument is the kernel count
    apply: Callable[[Any, Any, Window, Grid, Wanted], Filtered]  # params, fitted, …
    params: type[Params]
    highpass: float = 0.5  # Hz
    bulk: int = 1  # a tile holds this many times fewer signals
    room: int = 20  # numbers that it holds at once, for each sample
    pair_room: int = 0  # and for each pair of beats
    has_one_beat: bool = False  # whether it leans on one mean beat
    has_kernels: bool = False
    has_likelihood: bool = False
