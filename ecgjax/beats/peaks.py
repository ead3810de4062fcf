"""The learned beat detector: from the probability of a beat to a fixed-length list of R peaks."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ecgjax.beats import sharing, voting
from ecgjax.beats.evidence import (
    CERTAIN,
    POSSIBLE,
    THRESHOLD,
    FirstPass,
    first_pass,
    match_own_beats,
    second_pass,
)
from ecgjax.beats.sharing import Sharing
from ecgjax.conditioning.baseline import Conditioned, nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, segments
from ecgjax.execution.arrays import for_each
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import count, slices
from ecgjax.learned import Networks

FASTEST = 345  # beats a minute; the highest heart rate for which a window has enough slots
REFRACTORY_SECONDS = 0.125  # a peak this close to a higher one is never a beat
# A wide QRS can give two peaks. So a peak within WIDE_SECONDS of a higher one is a beat only if it
# has more than MIN_RELATIVE_SCORE of that peak's score.
WIDE_SECONDS, MIN_RELATIVE_SCORE = 0.19, 0.7
# The second pass runs if less than this fraction of the frames is next to a certain beat. That is
# the case below about 25 beats a minute.
MIN_CERTAIN = 0.07
GIVEN_PROBABILITY = 0.9  # assigned to the caller's peaks; a very clear beat has about this much
MAX_SHIFT = 3  # core samples by which a beat may move to align with the others
APEX_SECONDS = 0.07  # the R peak is searched for this far from a detection, anywhere in the QRS
LOBES = 3  # deflections of the mean QRS that are candidates for the R peak
MIN_LOBE_HEIGHT = 0.2  # of a candidate, relative to the largest deflection


class Lobes(NamedTuple):
    """The deflections of the mean QRS that could serve as the R peak. The first is the one in use.

    `api/marks.py` chooses among them, so that all the windows of a signal mark the same deflection.
    """

    offset: Float[Array, " lobes"]  # in samples from the deflection in use
    cost: Float[Array, " lobes"]  # of choosing each deflection; higher for a smaller one


class Beats(NamedTuple):
    """The beats of one window in time order, in a fixed number of slots. Unused slots come last."""

    peak: Int[Array, " slots"]  # the R peak's sample; -1 in an unused slot
    position: Float[Array, " slots"]  # in fractional samples, aligned with the other beats
    lobes: Lobes | None = None
    probability: Float[Array, " frames"] | None = None  # of a beat in each frame
    sharing: Sharing | None = None  # None unless the leads were compared with each other

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.peak >= 0


def slots(grid: Grid) -> int:
    """Return the number of beats that a window can hold."""
    return math.ceil(grid.length / grid.fs * FASTEST / 60) + 1


def detect(networks: Networks, leads: Conditioned, grid: Grid) -> Beats:
    """Return the beats that all the leads of a record share."""

    def first_of(lead: Conditioned) -> FirstPass:
        return first_pass(networks["first"], lead.spectrum, lead.valid, grid)

    def valid_frames(lead: Conditioned) -> Bool[Array, " frames"]:
        return grid.at_frames(lead.valid) & (lead.scale > 0)

    choice = voting.choose(leads, grid) if len(leads.samples) > voting.VOTERS else None
    voters = leads if choice is None else jax.tree.map(lambda x: x[choice.voters], leads)
    first, live = for_each(first_of)(voters), for_each(valid_frames)(voters)
    visible = for_each(partial(voting.visibility, grid=grid))(voters) if len(live) > 1 else live
    weights = [jnp.repeat(x, FRAME, -1) for x in (live, visible)]

    def second_vote(first: FirstPass) -> tuple[Array, Array]:
        log_odds = for_each(partial(second_pass, networks["second"]))(first)
        return voting.voted(log_odds, first.match, *weights)

    first_vote = voting.voted(first.log_odds, first.match, *weights)
    uncertain = _is_uncertain(first_vote[0])
    revised = if_needed(uncertain, second_vote, first)
    probability, match = jax.tree.map(partial(jnp.where, uncertain), revised, first_vote)
    core, used = pick(probability, THRESHOLD, CORE_RATE, slots(grid), REFRACTORY_SECONDS)
    beats = at_apex(leads, align(core, match) * grid.stride, used, grid)
    beats = beats._replace(probability=segments(probability, FRAME).max(-1))
    if len(live) == 1:
        return beats

    def by_frame(first: FirstPass) -> Array:
        return jax.nn.sigmoid(segments(first.log_odds, FRAME).max(-1))

    def of_outlier(index: Int[Array, ""]) -> tuple[Array, Array]:
        lead = jax.tree.map(lambda x: x[index], leads)
        return by_frame(first_of(lead)), valid_frames(lead) & (voting.visibility(lead, grid) > 0.5)

    # Check that the leads share their beats. The check covers the voters, and the one other lead
    # that is most likely to have different beats.
    compared = by_frame(first), live & (visible > 0.5)
    if choice is not None:
        own_probability, own_visible = if_needed(choice.has_outlier, of_outlier, choice.outlier)
        compared = (
            jnp.vstack([compared[0], own_probability]),
            jnp.vstack([compared[1], own_visible & choice.has_outlier]),
        )
    assert beats.probability is not None
    return beats._replace(sharing=sharing.compare(*compared, beats.probability))


def _is_uncertain(probability: Float[Array, " core"]) -> Bool[Array, ""]:
    """Return whether the detector needs its second network, `evidence.second_pass`.

    It is needed if a possible beat is not next to a certain one, or if there are few certain beats.
    """
    best = segments(probability, FRAME).max(-1)
    certain = lax.reduce_window(best, 0.0, lax.max, (5,), (1,), "SAME") > CERTAIN
    return ((best > POSSIBLE) & ~certain).any() | (certain.mean() < MIN_CERTAIN)


def from_given_peaks(leads: Conditioned, index: Int[Array, " slots"], grid: Grid) -> Beats:
    """Return the caller's peaks as `Beats`, aligned with each other to a fraction of a sample."""
    core = jnp.round(index / grid.stride).astype(int)
    marks = jnp.zeros(grid.core).at[core].add(index >= 0)
    matches = for_each(lambda x: match_own_beats(grid.to_core(x), marks, grid))(leads.spectrum)
    match = matches.sum(0) / nonzero(count(leads.scale > 0))
    probability = GIVEN_PROBABILITY * jnp.minimum(segments(marks, FRAME).max(-1), 1)
    return Beats(index, align(core, match) * grid.stride, probability=probability)


def pick(
    score: Float[Array, " n"],
    threshold: Array | float,
    rate: float,
    max_peaks: int,
    refractory: float = WIDE_SECONDS,
) -> tuple[Int[Array, " max_peaks"], Bool[Array, " max_peaks"]]:
    """Return the indices of the peaks of `score`, and which slots are used.

    A peak is above the threshold, and the highest score within `refractory` seconds to each side.
    `rate` is the sampling rate of `score`.
    """
    width = max(round(rate * FRAME / CORE_RATE), 1)
    frames = segments(score, width)
    best = frames.max(-1)

    def highest_around(seconds: float) -> tuple[Array, Array]:
        """Return the highest score within this time before each frame, and after it."""
        reach = round(seconds * rate / width)
        highest = lax.reduce_window(best, -jnp.inf, lax.max, (reach,), (1,), [(reach, reach)])
        return highest[: best.size], highest[reach + 1 :]

    before, after = highest_around(refractory)
    is_peak = (best > threshold) & (best > before) & (best >= after)
    if refractory < WIDE_SECONDS:
        is_peak &= best > MIN_RELATIVE_SCORE * jnp.maximum(*highest_around(WIDE_SECONDS))
    frame = jnp.nonzero(is_peak, size=max_peaks, fill_value=-1)[0]
    return frame * width + frames[frame].argmax(-1), frame >= 0


def align(guess: Int[Array, " slots"], match: Float[Array, " core"]) -> Float[Array, " slots"]:
    """Move each beat to the nearby peak of the matched filter's output, in fractional samples.

    A beat that does not resemble the mean QRS has no such peak, and stays where it is.
    """
    nearby = match[(guess[:, None] + np.arange(-MAX_SHIFT - 1, MAX_SHIFT + 2)) % match.size]
    best = 1 + nearby[:, 1:-1].argmax(-1)
    left, middle, right = jnp.take_along_axis(nearby, best[:, None] + np.arange(-1, 2), -1).T
    is_peak = (middle > 0.25) & (middle >= left) & (middle >= right)
    return guess + jnp.where(is_peak, best - MAX_SHIFT - 1 + _vertex(left, middle, right), 0)


def at_apex(
    leads: Conditioned, position: Float[Array, " slots"], used: Bool[Array, " slots"], grid: Grid
) -> Beats:
    """Shift all the beats by one offset, onto the largest deflection of the mean QRS."""
    reach = round(APEX_SECONDS * grid.fs)
    mean = for_each(lambda lead: used @ around(lead, position, reach, 2 * reach + 1))(leads.samples)
    # Remove the linear trend. Otherwise a small QRS could be marked on the flank of a tall T wave.
    ramp = np.linspace(0, 1, 2 * reach + 1)
    power = ((mean - mean[:, :1] * (1 - ramp) - mean[:, -1:] * ramp) ** 2).sum(0)
    # If the R and S waves have about the same size, take the earlier one. Otherwise noise would
    # decide between them, differently in each window.
    is_peak = (power >= jnp.append(power[1:], 0)) & (power > jnp.append(0, power[:-1]))
    first = (is_peak & (power >= 0.7 * power.max())).argmax()
    height = is_peak * jnp.sqrt(power / nonzero(power.max()))
    height, at = lax.top_k(jnp.where(jnp.arange(power.size) == first, 1.1, height), LOBES)
    left, middle, right = power.take(at + np.arange(-1, 2)[:, None], mode="clip") ** 0.5
    apex = at + jnp.clip(_vertex(left, middle, right), -0.5, 0.5)
    cost = jnp.where(height > MIN_LOBE_HEIGHT, (1.1 - height) ** 2, 1e3)
    lobes = Lobes(apex - apex[0], cost)
    position += apex[0] - reach - (position - jnp.round(position)) @ used / nonzero(used.sum())
    last = jnp.max(jnp.arange(grid.length), where=leads.valid.any(0), initial=0)
    index = jnp.clip(jnp.round(position), 0, last).astype(jnp.int32)
    return Beats(jnp.where(used, index, -1), position, lobes)


def around(
    signal: Float[Array, " n"], position: Float[Array, " slots"], before: int, width: int
) -> Float[Array, "slots width"]:
    """Cut `width` samples that start `before` each position, with zeros outside the signal."""
    padded = jnp.pad(signal, (before, width))
    return slices(padded, jnp.clip(jnp.round(position).astype(int), 0, signal.size), width)


def _vertex(left: Array, middle: Array, right: Array) -> Array:
    """Return the vertex of the parabola through three adjacent values, relative to the middle."""
    return (right - left) / nonzero(2 * (2 * middle - left - right))
