"""What every chain takes: what decides its programs, and the numbers that all its rows share."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from ecgjax.beats import peaks
from ecgjax.conditioning import derived
from ecgjax.conditioning.grid import Grid
from ecgjax.execution.budget import Load
from ecgjax.learned import Networks
from ecgjax.methods.base import Algorithm, KernelChoice

MOST_LEADS = 256

Signals = Float[Array, "rows leads n"]
Tile = tuple[Signals, Int[Array, "rows slots"] | None]  # with the caller's peaks


class Plan(NamedTuple):
    algorithm: Algorithm
    grid: Grid
    baseline: str
    detector: str
    kernels: KernelChoice
    leads: int

    @property
    def load(self) -> Load:
        algorithm, grid = self.algorithm, self.grid
        samples = max(grid.size, 3 * grid.core)  # much of the work is at the core rate
        numbers = algorithm.room * samples + algorithm.pair_room * peaks.slots(grid) ** 2
        independent = self.leads - derived.usual(self.leads)
        return Load(independent * algorithm.heaviness, self.leads * numbers)


class Shared(NamedTuple):
    params: Any
    weights: dict[str, Networks]  # by the name that they are shipped under

    def of(self, algorithm: Algorithm) -> tuple[Any, Networks]:
        """The first two arguments of its `apply`."""
        files = (self.weights[name] for name in algorithm.networks)
        return self.params, {name: x for networks in files for name, x in networks.items()}
