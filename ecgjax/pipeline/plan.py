"""The two keyword arguments of every chain: its static plan, and the arrays that all rows share."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from ecgjax.beats import peaks
from ecgjax.conditioning import derived
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.budget import Load
from ecgjax.learned import Networks
from ecgjax.methods import own
from ecgjax.methods.base import Algorithm, KernelChoice

MAX_LEADS = 256

Signals = Float[Array, "rows leads n"]
Peaks = Int[Array, "rows slots"] | None  # given by the caller


class Plan(NamedTuple):
    """The static settings of a call, which decide the programs that are compiled."""

    algorithm: Algorithm
    grid: Grid
    baseline: str
    detector: str
    kernels: KernelChoice
    leads: int
    group: int | None = None  # leads to process at a time, so groups of derived ones are skipped

    def for_params(self, params: Any) -> "Plan":
        """Return the plan to filter with. A user's function is traced again, to notice edits."""
        return self._replace(algorithm=own.with_fingerprint(self.algorithm, params, self.grid))

    @property
    def load(self) -> Load:
        algorithm, grid = self.algorithm, self.grid
        numbers = algorithm.floats_per_sample * grid.samples_held
        numbers += algorithm.floats_per_beat_pair * peaks.slots(grid) ** 2
        independent = self.leads - derived.expected_count(self.leads)
        return Load(independent * algorithm.tile_divisor, self.leads * numbers)


class Shared(NamedTuple):
    params: Any
    weights: dict[str, Networks]  # by the name of their file in `learned`

    def networks_of(self, algorithm: Algorithm) -> Networks:
        files = (self.weights[name] for name in algorithm.networks)
        return {name: x for networks in files for name, x in networks.items()}
