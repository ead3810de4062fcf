"""What every chain takes: what decides its programs, and the numbers that all its rows share."""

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
Peaks = Int[Array, "rows slots"] | None  # the caller's


class Plan(NamedTuple):
    algorithm: Algorithm
    grid: Grid
    baseline: str
    detector: str
    kernels: KernelChoice
    leads: int
    group: int | None = None  # leads are taken so many at a time, and a derived group is skipped

    def for_params(self, params: Any) -> "Plan":
        """To filter with. A user's function is traced anew, in case it has been edited."""
        return self._replace(algorithm=own.with_fingerprint(self.algorithm, params, self.grid))

    @property
    def load(self) -> Load:
        algorithm, grid = self.algorithm, self.grid
        numbers = (
            algorithm.floats_per_sample * grid.samples_held
            + algorithm.floats_per_beat_pair * peaks.slots(grid) ** 2
        )
        independent = self.leads - derived.usual(self.leads)
        return Load(independent * algorithm.tile_divisor, self.leads * numbers)


class Shared(NamedTuple):
    params: Any
    weights: dict[str, Networks]  # by the name that they are shipped under

    def networks_of(self, algorithm: Algorithm) -> Networks:
        files = (self.weights[name] for name in algorithm.networks)
        return {name: x for networks in files for name, x in networks.items()}
