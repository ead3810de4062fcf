"""`gaussians`: each beat is replaced by a sum of Gaussians, which cannot follow the mains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, lowpass
from ecgjax.execution.skipping import map_used
from ecgjax.filters import params
from ecgjax.filters.params import tunable
from ecgjax.methods import beat_free
from ecgjax.methods.base import Filtered, Method, Wanted, Window
from ecgjax.model import single_beat
from ecgjax.model.kernels import Kernels

MOST_KERNELS = 14
GROUP = 8  # beats of each signal that are fitted together


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    ridge: float = tunable(1e-4, 10.0, log=True)  # pulls the amplitudes towards zero


class Core(NamedTuple):
    """The leads at the core rate: the kernels have nothing above its band."""

    rows: Rows
    samples: Float[Array, "leads core"]
    smooth: Float[Array, "leads core"]
    valid: Bool[Array, "leads core"]

    @classmethod
    def of(cls, window: Window, grid: Grid) -> "Core":
        spectra = jax.vmap(grid.to_core)(beat_free.spectra(window, grid))
        smooth = jnp.fft.irfft(spectra * lowpass(grid.core_hertz, beat_free.CUTOFF, 8))
        rows = Rows(window.beats.position / grid.stride, window.beats.used, CORE_RATE)
        valid = jnp.repeat(jax.vmap(grid.at_frames)(window.valid), FRAME, -1)
        return cls(rows, jnp.fft.irfft(spectra), smooth, valid & window.usable[:, None])

    def each_group(self, function: Callable[[Rows, Array, Any], Any], given: Any = None) -> Any:
        """`function(rows, weights, given)` on a few beats at a time. Leads come before slots."""

        def group(slots: tuple[Any, ...]) -> Any:
            position, used, intervals, given = slots
            rows = Rows(position, used, CORE_RATE)
            weight = jnp.minimum(4 * rows.shares(intervals), 1) * jax.vmap(rows.slice)(self.valid)
            return _swapped(function(rows, weight, _swapped(given)))

        slots = *self.rows[:2], self.rows.intervals(), _swapped(given)
        return _swapped(map_used(group, slots, self.rows.used, GROUP))


def _swapped(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.swapaxes(0, 1), tree)


def fit(window: Window, grid: Grid, count: int | None) -> Kernels:
    core = Core.of(window, grid)
    one = partial(
        single_beat.fit, core.rows.seconds, count=count or MOST_KERNELS, prune=count is None
    )

    def fit_group(rows: Rows, weight: Array, _: None) -> Kernels:
        beats, smooth = map(jax.vmap(rows.cut), (core.samples, core.smooth))
        return jax.vmap(jax.vmap(one))(beats, smooth, weight)

    return core.each_group(fit_group)


def apply(params: Params, fitted: Kernels, window: Window, grid: Grid, _: Wanted) -> Filtered:
    core = Core.of(window, grid)
    time = jnp.asarray(core.rows.seconds)

    def rebuild(kernels: Kernels, beat: Array, weight: Array) -> tuple[Array, Array]:
        kernels = kernels._replace(width=nonzero(kernels.width))
        rebuilt = single_beat.with_best_amplitudes(kernels, time, beat, weight, params.ridge)[1]
        # Least squares keeps the noise in as many dimensions as it has parameters.
        misfit = weight @ (beat - rebuilt) ** 2 / nonzero(weight.sum()) ** 2
        return rebuilt, misfit * (3 * (kernels.amplitude != 0).sum() + 1)

    def rebuild_group(rows: Rows, weight: Array, kernels: Kernels) -> tuple[Array, Array]:
        beats, variance = jax.vmap(jax.vmap(rebuild))(
            kernels, jax.vmap(rows.cut)(core.samples), weight
        )
        return jax.vmap(rows.unaligned)(beats), variance

    beats, variance = core.each_group(rebuild_group, fitted)
    signal = jax.vmap(partial(core.rows.paste, aligned=False))(beats, core.smooth)
    signal = jnp.where(window.usable[:, None], signal, core.smooth)
    signal = jnp.fft.irfft(jax.vmap(grid.from_core)(jnp.fft.rfft(signal)))[:, : grid.length]
    paste = partial(Rows(window.beats.position, window.beats.used, grid.fs).paste, aligned=False)
    pasted = jax.vmap(paste)(variance[..., None], jnp.ones_like(window.samples))
    return Filtered(signal, jnp.where(window.usable[:, None], pasted, 1))


METHOD = Method(fit, apply, Params, bulk=4, room=36, has_kernels=True)
