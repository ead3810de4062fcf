"""`bank`, the default method.

It subtracts mains interference, builds a template for each beat from similar beats, and weighs the
measurement against that template in each frequency band. A network sets those weights, the gains.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ecgjax.beats.cutting import Rows
from ecgjax.beats.peaks import Beats
from ecgjax.conditioning import bands, lines
from ecgjax.conditioning.baseline import nonzero, typical_change
from ecgjax.conditioning.gaps import bridge
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.arrays import for_each
from ecgjax.execution.vectors import irfft, rfft
from ecgjax.learned import Networks, gains
from ecgjax.learned.unet import Weights
from ecgjax.methods.base import Algorithm, Filtered, KernelChoice, Wanted, Window
from ecgjax.model import across_leads, fine_detail, rhythm, templates

# The baseline filter's cutoff in Hz. It is low to keep the ST level of a clean signal, and the
# gains remove slow noise above it.
HIGHPASS = 0.25
QRS_SECONDS = 0.07  # the half-width of the QRS, which is left out of the estimate of the mains
CONTEXT_FEATURES = 14  # the number of input features that `splitter` adds for the network
MARGIN = 1.1  # widens the predicted standard deviation, which is too small on unseen subjects

Leads = tuple[gains.Parts, gains.Estimate]


class Fitted(NamedTuple):
    interference: Float[Array, "leads n"]
    size: Float[Array, " leads"]  # the typical amplitude without mains and slow waves
    # The log power of the baseline's slope, which indicates slow noise, and that of the mains.
    removed_power: Float[Array, "leads 2 frames"]


def fit(window: Window, grid: Grid, _: KernelChoice) -> Fitted:
    rows = Rows(window.beats.position, window.beats.used, grid.fs, (2 * QRS_SECONDS,) * 2)
    in_qrs = rows.used[:, None] * np.exp(-((rows.seconds / QRS_SECONDS) ** 4))
    outside_qrs = jnp.maximum(1 - rows.overlay(in_qrs, grid.length), 0)

    def lead(samples: Array, valid: Array, baseline: Array, usable: Array) -> Fitted:
        interference = lines.interference(samples, valid * outside_qrs, usable, grid)
        size = typical_change(samples - interference, valid, grid.fs)
        present = grid.at_frames(valid)
        steps = jnp.diff(grid.at_frames(baseline), append=0) * (present & jnp.roll(present, -1))
        powers = jnp.stack(
            jnp.broadcast_arrays((20 * steps) ** 2, jnp.mean(interference**2) + 0.01 * size**2)
        )
        return Fitted(interference, nonzero(size), gains.log_power(powers / nonzero(size) ** 2))

    return window.each_lead(lead)(window.samples, window.valid, window.baseline, window.usable)


def splitter(
    pairs: Weights, beats: Beats, grid: Grid
) -> Callable[[Fitted, Array, Array, Array], gains.Parts]:
    """Make the function that splits one lead into its template and its residual, band by band.

    Its results are in units of the lead's `Fitted.size`. All leads share the beats.
    """
    slots = templates.capacity(grid.length / grid.fs)
    every = Rows(beats.position / grid.stride, beats.used, CORE_RATE)
    fine = Rows(beats.position[:slots], beats.used[:slots], grid.fs, fine_detail.SPAN)
    timing = rhythm.timing(every, grid)

    def split(fitted: Fitted, samples: Array, valid: Array, usable: Array) -> gains.Parts:
        spectrum = rfft(bridge((samples - fitted.interference) / nonzero(fitted.size), valid, grid))
        measured, upper = grid.to_core(spectrum), bands.upper_band(spectrum, grid)
        present, core = grid.at_frames(valid), irfft(measured)
        rows = Rows(every.position[:slots], every.used[:slots] & usable, CORE_RATE)
        template = templates.template(pairs, core, jnp.repeat(present, FRAME), rows)
        expected = rfft(template.signal)
        detail = fine_detail.template(upper[: grid.length], valid, fine, usable)
        p_waves = rhythm.p_waves(core, measured - expected, rows)
        cover, spread = (x[FRAME // 2 :: FRAME] for x in (template.cover, template.spread))
        context = jnp.vstack([cover, 2 * spread, present, fitted.removed_power, timing, p_waves])
        return gains.parts(measured, expected, upper, detail, context, grid)

    return split


def filter_each_lead(networks: Networks, fitted: Fitted, window: Window, grid: Grid) -> Leads:
    """Return each lead's `Parts` and own `Estimate`, as inputs for `quality` and `delineate`."""
    split = splitter(networks["pairs"], window.beats, grid)
    parts = for_each(split)(fitted, window.samples, window.valid, window.usable)
    return parts, for_each(lambda x: gains.update(gains.NEUTRAL, networks["gains"], x, grid))(parts)


def estimate_each_lead(
    params: gains.Params, networks: Networks, fitted: Fitted, window: Window, grid: Grid
) -> tuple[gains.Estimate, Complex[Array, "leads core_bins"], Bool[Array, "leads frames"]]:
    """Return each lead's estimate, the spectrum of its removed noise, and its valid frames."""
    split = splitter(networks["pairs"], window.beats, grid)
    network = getattr(params, "weights", networks["gains"])

    def lead(*lead: Any) -> tuple[gains.Estimate, Array]:
        estimate = gains.update(params, network, parts := split(*lead), grid)
        return estimate, parts.core - estimate.core

    estimates, removed = window.each_lead(lead)(fitted, window.samples, window.valid, window.usable)
    present = for_each(grid.at_frames)(window.valid)
    present &= True if window.needed is None else window.needed[:, None]
    return estimates, removed, present


def apply(
    params: gains.Params, networks: Networks, fitted: Fitted, window: Window, grid: Grid, _: Wanted
) -> Filtered:
    leads, removed, present = estimate_each_lead(params, networks, fitted, window, grid)
    if len(present) > 1:
        given = leads.core, removed, leads.variance, present
        leads = leads._replace(core=across_leads.combine(networks["leads"], *given, grid))
    signal, variance = window.each_lead(lambda x: (x.signal(grid), x.variance_by_sample(grid)))(
        leads
    )
    size = fitted.size[:, None]
    return Filtered(size * signal, (MARGIN * size) ** 2 * variance)


ALGORITHM = Algorithm(
    fit,
    apply,
    ("bank", "leads"),
    highpass=HIGHPASS,
    tile_divisor=2,
    floats_per_sample=18,
    floats_per_beat_pair=8,
    may_lose_small_waves=True,
)
