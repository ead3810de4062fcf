"""Marking the waves of one window, from the predictions of `model.boundaries` for every lead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ecgjax.beats import timing
from ecgjax.beats.cutting import Rows
from ecgjax.beats.peaks import Beats
from ecgjax.conditioning.baseline import nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid
from ecgjax.execution.arrays import for_each
from ecgjax.execution.compiling import stage
from ecgjax.learned import Networks, gains
from ecgjax.methods import bank
from ecgjax.model import boundaries, kinds
from ecgjax.model.boundaries import WAVE_OF, WAVES, Predictions
from ecgjax.model.kinds import Beat
from ecgjax.pipeline import quality
from ecgjax.pipeline.filtering import Fit, fit_per_lead
from ecgjax.pipeline.observing import reported_status
from ecgjax.pipeline.plan import Peaks, Plan, Shared, Signals

MIN_TRUST = 0.25  # a beat gets no marks if the mean `quality` around it is below this
BEAT_SECONDS, LEAD_SECONDS = 0.25, 2.0  # half-widths of a short and a long average of the quality
P, QRS = WAVES.index("p"), WAVES.index("qrs")
AGREE_SECONDS = 0.016  # the typical difference of a mark between leads
NETWORKS = (*quality.NETWORKS, "boundaries")


class Marked(NamedTuple):
    """The marks of one window of one record, in samples from the window's start."""

    marks: Float[Array, "leads slots marks"]  # NaN if a wave is absent, cut off or unreadable
    kind: Int[Array, " slots"]  # a `Beat` code
    position: Float[Array, " slots"]  # of each beat, to a fraction of a sample
    trust: Float[Array, "leads n"]  # the result of `quality`
    legible: Bool[Array, " n"]  # where at least one lead is readable
    extent: Int[Array, " 2"]  # the first and the last recorded sample, or -1 if there is none
    denoised: Float[Array, "leads n"]  # lead by lead, in the signal's unit; NaN if not valid


def delineate(
    signals: Signals, peaks: Peaks, *, plan: Plan, shared: Shared
) -> tuple[Marked, Beats, Int[Array, "rows leads"]]:
    """Return the marks, the beats and each lead's status."""
    model = fit_per_lead(signals, peaks, plan=plan, shared=shared)
    marked = _delineate(model, signals, weights=shared.weights, grid=plan.grid)
    return marked, model.observed.beats, reported_status(model.observed)


@stage
def _delineate(
    model: Fit, signals: Float[Array, "leads n"], *, weights: dict[str, Networks], grid: Grid
) -> Marked:
    model, signals = jax.lax.stop_gradient((model, signals))
    window, leads, trust = quality.rated(grid, weights, model, signals)
    beats, recorded = window.beats, jnp.isfinite(signals)
    rows = boundaries.rows_of(beats.position / grid.stride, beats.used)
    weigh = for_each(lambda lead: boundaries.predict(weights["boundaries"], lead, rows))
    odds = weigh(inputs(leads, rows, grid))

    frame_trust, valid = (jax.vmap(grid.at_frames)(x) for x in (trust, window.valid))
    frame_of = np.int32(np.arange(grid.length) / grid.stride / FRAME)
    legible = for_each(_legible)(frame_trust, valid)
    trusted = beats.used & window.valid[:, beats.peak] & legible[:, jnp.take(frame_of, beats.peak)]
    if beats.sharing is not None:
        trusted &= ~beats.sharing.is_mixed
    if len(trust) > 1:
        odds = _combine_leads(odds, trusted, rows)
    core = boundaries.means(odds, rows)
    # A QRS whose tip is clipped still has its start and its end.
    readable = jnp.stack([valid if wave == "qrs" else frame_trust > 0 for wave in WAVES], 1)
    present = (odds.present > 0) & for_each(_is_complete)(core / FRAME, readable)
    present &= (trusted & present[..., QRS])[..., None]
    marks = jnp.where(present[..., WAVE_OF], core * grid.stride, jnp.nan)

    some_lead = (legible & jax.vmap(grid.at_frames)(recorded)).any(0)[frame_of]
    kind, extent = _kinds(odds, present, rows), _extent(recorded.any(0))
    unit = (model.observed.scale * model.fitted.size)[:, None]
    denoised = jnp.where(window.valid, unit * for_each(lambda x: x.signal(grid))(leads[1]), jnp.nan)
    conducted = present[..., QRS] & (kind != int(Beat.ODD))
    without_mains = window.samples - model.fitted.interference
    position = timing.refined(without_mains, beats.position, conducted, grid.fs)
    return Marked(marks, kind, position, trust, some_lead, extent, denoised)


def inputs(leads: bank.Leads, rows: Rows, grid: Grid) -> boundaries.Inputs:
    def lead(parts: gains.Parts, estimate: gains.Estimate) -> boundaries.Inputs:
        return boundaries.inputs(
            parts, estimate, parts.features[-bank.CONTEXT_FEATURES :], rows, grid
        )

    return for_each(lead)(*leads)


def _legible(
    trust: Float[Array, " frames"], valid: Bool[Array, " frames"]
) -> Bool[Array, " frames"]:
    """Return the frames whose quality is high enough for marking.

    A brief, shallow dip is accepted if the quality of the seconds around it is high.
    """

    def around(x: Array, seconds: float) -> Array:
        half_width = round(seconds * CORE_RATE / FRAME)
        sums = jnp.cumsum(jnp.pad(x.astype(trust.dtype), (half_width + 1, half_width)))
        return sums[2 * half_width + 1 :] - sums[: x.size]

    beat, lead = (
        around(trust, s) / nonzero(around(valid, s)) for s in (BEAT_SECONDS, LEAD_SECONDS)
    )
    return (jnp.maximum(beat, lead) >= quality.TRUSTED) & (beat >= MIN_TRUST)


def _kinds(
    odds: Predictions, present: Bool[Array, "leads slots waves"], rows: Rows
) -> Int[Array, " slots"]:
    """Return each beat's `Beat` code. The leads that have marks on a beat decide if it is odd."""
    marked = present[..., QRS].any(0)
    odd = jnp.where(present[..., QRS], odds.odd, 0).sum(0) > 0
    early = kinds.early(rows, marked & ~odd, present[..., P].any(0))
    choices = [int(kind) for kind in (Beat.UNREADABLE, Beat.ODD, Beat.EARLY)]
    return jnp.select([~marked, odd, early], choices, int(Beat.USUAL)).astype(jnp.int32)


def _extent(recorded: Bool[Array, " n"]) -> Int[Array, " 2"]:
    ends = jnp.stack([recorded.argmax(), recorded.size - 1 - recorded[::-1].argmax()])
    return jnp.where(recorded.any(), ends, -1).astype(jnp.int32)


def _combine_leads(
    odds: Predictions, trusted: Bool[Array, "leads slots"], rows: Rows
) -> Predictions:
    """Return each lead's predictions, updated with those of the other leads as a prior.

    Probabilities are averaged, and not log-odds, so that one wrong lead cannot dominate.
    """
    others = 1 - np.eye(len(trusted))

    def mean_of_others(weight: Array, probabilities: Array) -> Array:
        total = jnp.tensordot(others, weight * probabilities, 1)
        return total / nonzero(jnp.tensordot(others, weight, 1))

    probability, trusted = (
        jax.nn.sigmoid(odds.present),
        trusted[..., None].astype(odds.present.dtype),
    )
    blur = np.exp(-(((rows.seconds[:, None] - rows.seconds) / AGREE_SECONDS) ** 2) / 2)
    where = mean_of_others((trusted * probability)[..., WAVE_OF, None], jnp.exp(odds.places)) @ blur
    # Together, the other leads have at most three times the weight of the lead itself.
    weight = jnp.minimum(jnp.tensordot(others, trusted, 1), 3)
    probability = (probability + weight * mean_of_others(trusted, probability)) / (1 + weight)
    places = jax.nn.log_softmax(odds.places + jnp.log(where + 0.01))
    return Predictions(
        places, jax.scipy.special.logit(jnp.clip(probability, 1e-6, 1 - 1e-6)), odds.odd
    )


def _is_complete(
    frames: Float[Array, "slots marks"], readable: Bool[Array, "waves frames"]
) -> Bool[Array, "slots waves"]:
    """Return whether each wave is clear of the window's ends and of unreadable frames."""
    starts, ends = (np.searchsorted(WAVE_OF, range(len(WAVES)), side) for side in ("left", "right"))
    first, last, time = (
        frames[:, starts, None],
        frames[:, ends - 1, None],
        jnp.arange(readable.shape[1]),
    )
    touched = (time > first - 1) & (time <= last)
    return (first[..., 0] > 0) & ~(touched & ~readable).any(-1)
