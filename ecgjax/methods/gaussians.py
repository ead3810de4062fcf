"""`gaussians`: each beat is replaced by a sum of Gaussians, which cannot follow the mains."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ecgjax.beats.cutting import Rows
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, lowpass
from ecgjax.filters import params
from ecgjax.filters.params import tunable
from ecgjax.methods import beat_free
from ecgjax.methods.base import Method, Wanted, Window
from ecgjax.model import single_beat
from ecgjax.model.kernels import Kernels

MOST_KERNELS = 14
GROUP = 8  # beats of each signal that are fitted together


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params(params.Params):
    ridge: float = tunable(1e-4, 10.0, log=True)  # pulls the amplitudes towards zero


def _cut(window: Window, grid: Grid) -> tuple[Rows, Array, Array, Array]:
    """At the core rate: the kernels have nothing above its band, so the fit is the same."""
    spectra = jax.vmap(grid.to_core)(beat_free.spectra(window, grid))
    smooth = jnp.fft.irfft(spectra * lowpass(grid.core_hertz, beat_free.CUTOFF, 8))
    rows = Rows(window.beats.position / grid.stride, window.beats.used, CORE_RATE)
    valid = jnp.repeat(jax.vmap(grid.at_frames)(window.valid), FRAME, -1)
    weight = jnp.minimum(4 * rows.shares(), 1) * jax.vmap(rows.slice)(valid)
    beats = jax.vmap(rows.cut)(jnp.fft.irfft(spectra))
    return rows, beats, weight * window.usable[:, None, None], smooth


def fit(window: Window, grid: Grid, count: int | None) -> Kernels:
    rows, beats, weight, smooth = _cut(window, grid)
    inputs = beats, jax.vmap(rows.cut)(smooth), weight
    one = partial(single_beat.fit, rows.seconds, count=count or MOST_KERNELS, prune=count is None)

    def fit_group(group: Array, kernels: Kernels) -> Kernels:
        part = (lax.dynamic_slice_in_dim(x, group * GROUP, GROUP, 1) for x in inputs)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=group * GROUP, axis=1)
        return jax.tree.map(put, kernels, jax.vmap(jax.vmap(one))(*part))

    # Most slots are unused at a resting heart rate, so the loop stops after the last beat.
    zeros = jnp.zeros_like(beats, shape=(*beats.shape[:2], count or MOST_KERNELS))
    empty = Kernels(zeros, zeros + 1, zeros, zeros[..., 0])
    return lax.fori_loop(0, -(-rows.used.sum() // GROUP), fit_group, empty)


def apply(
    params: Params, fitted: Kernels, window: Window, grid: Grid, wanted: Wanted
) -> Float[Array, "leads n"]:
    rows, beats, weight, smooth = _cut(window, grid)
    time = jnp.asarray(rows.seconds)

    def rebuild(kernels: Kernels, beat: Array, weight: Array) -> Array:
        return single_beat.with_best_amplitudes(kernels, time, beat, weight, params.ridge)(time)

    rebuilt = jax.vmap(jax.vmap(rebuild))(fitted, beats, weight)
    if wanted == "variance":
        # Least squares keeps the noise in as many dimensions as it has parameters.
        misfit = (weight * (beats - rebuilt) ** 2).sum(-1) / nonzero(weight.sum(-1)) ** 2
        variance = misfit * (3 * (fitted.amplitude != 0).sum(-1) + 1)
        paste = partial(
            rows._replace(position=window.beats.position, rate=grid.fs).paste, aligned=False
        )
        pasted = jax.vmap(paste)(variance[..., None], jnp.ones_like(window.samples))
        return jnp.where(window.usable[:, None], pasted, 1)
    core = jnp.where(window.usable[:, None], jax.vmap(rows.paste)(rebuilt, smooth), smooth)
    return jnp.fft.irfft(jax.vmap(grid.from_core)(jnp.fft.rfft(core)))[:, : grid.length]


METHOD = Method(fit, apply, Params, bulk=4, has_kernels=True)
