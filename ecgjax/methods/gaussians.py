"""`gaussians`: each beat is replaced by a sum of Gaussians, too smooth to follow mains noise."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, lowpass
from ecgjax.execution.arrays import for_each
from ecgjax.execution.skipping import map_used
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.filters import params
from ecgjax.filters.params import tunable
from ecgjax.methods import beat_free
from ecgjax.methods.base import Algorithm, Filtered, Wanted, Window
from ecgjax.model import single_beat
from ecgjax.model.single_beat import Fitted

MAX_KERNELS = 14
GROUP = 8  # the number of a signal's beats that `map_used` may fit or rebuild at a time


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    """The parameters of "gaussians".

    Attributes:
        ridge: The weight of the penalty on the kernels' squared amplitudes, from 1e-4 to 10.
    """

    ridge: float = tunable(1e-4, 10.0, log=True)


class Core(NamedTuple):
    """The leads resampled to the core rate, which is high enough for the smooth kernels."""

    rows: Rows
    samples: Float[Array, "leads core"]
    smooth: Float[Array, "leads core"]
    valid: Bool[Array, "leads core"]

    @classmethod
    def of(cls, window: Window, grid: Grid) -> "Core":
        spectra = jax.vmap(grid.to_core)(beat_free.spectra(window, grid))
        smooth = irfft(spectra * lowpass(grid.core_hertz, beat_free.CUTOFF, 8))
        rows = Rows(window.beats.position / grid.stride, window.beats.used, CORE_RATE)
        valid = jnp.repeat(jax.vmap(grid.at_frames)(window.valid), FRAME, -1)
        return cls(rows, irfft(spectra), smooth, valid & window.usable[:, None])


def _swapped(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.swapaxes(0, 1), tree)


def fit(window: Window, grid: Grid, count: Any) -> Fitted:
    core = Core.of(window, grid)
    rows, seconds = core.rows, core.rows.seconds

    def fit_beat(position: Array, intervals: tuple[Array, Array], sliced: Array) -> Fitted:
        row = Rows(position[None], np.ones(1, bool), CORE_RATE)  # type: ignore[arg-type]
        beat, smooth = row.aligned(sliced[:2])
        weight = row.weights(sliced[2], jax.tree.map(jnp.atleast_1d, intervals))[0]
        return single_beat.fit(seconds, beat, smooth, weight, count or MAX_KERNELS, count is None)

    def lead(*signals: Array) -> Fitted:
        sliced = jax.vmap(rows.slice, out_axes=1)(jnp.stack(signals))
        slots = rows.position, rows.intervals(), sliced
        return map_used(lambda group: jax.vmap(fit_beat)(*group), slots, rows.used, GROUP)

    return window.each_lead(lead)(core.samples, core.smooth, core.valid)


def apply(
    params: Params, _: object, fitted: Fitted, window: Window, grid: Grid, __: Wanted
) -> Filtered:
    core = Core.of(window, grid)
    time = jnp.asarray(core.rows.seconds)

    def rebuild(fitted: Fitted, beat: Array, weight: Array) -> tuple[Array, Array]:
        kernels = fitted.kernels.replace(width=nonzero(fitted.kernels.width))
        rebuilt = single_beat.with_best_amplitudes(kernels, time, beat, weight, params.ridge)[1]
        # A least-squares fit has an error variance of noise variance × parameters / samples.
        misfit = weight @ (beat - rebuilt) ** 2 / nonzero(weight.sum()) ** 2
        return rebuilt + fitted.replaced, misfit * (3 * (kernels.amplitude != 0).sum() + 1)

    def rebuild_group(slots: tuple[Any, ...]) -> tuple[Array, Array]:
        position, used, intervals, fits = slots
        rows = Rows(position, used, CORE_RATE)
        weight = rows.weights(jax.vmap(rows.slice)(core.valid), intervals)
        beats = jax.vmap(rows.cut)(core.samples)
        beats, variance = jax.vmap(jax.vmap(rebuild))(_swapped(fits), beats, weight)
        return _swapped((jax.vmap(rows.unaligned)(beats), variance))

    slots = *core.rows[:2], core.rows.intervals(), _swapped(fitted)
    beats, variance = _swapped(map_used(rebuild_group, slots, core.rows.used, GROUP))
    signal = for_each(partial(core.rows.paste, aligned=False))(beats, core.smooth)
    signal = jnp.where(window.usable[:, None], signal, core.smooth)
    signal = irfft(jax.vmap(grid.from_core)(rfft(signal)))[:, : grid.length]
    paste = partial(Rows(window.beats.position, window.beats.used, grid.fs).paste, aligned=False)
    pasted = jax.vmap(paste)(variance[..., None], jnp.ones_like(window.samples))
    return Filtered(signal, jnp.where(window.usable[:, None], pasted, 1))


ALGORITHM = Algorithm(fit, apply, tile_divisor=4, floats_per_sample=46, has_kernels=True)
