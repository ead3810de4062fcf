"""From evidence to a list of beats of fixed length."""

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

FASTEST = 345  # beats a minute that a window has slots for
REFRACTORY_SECONDS = 0.125  # no beat is this close to a likelier one
# Up to this distance, a peak is a second mark of one wide beat if it is much lower than the first.
WIDE_SECONDS, MUCH_LOWER = 0.19, 0.7
MIN_CERTAIN = 0.07  # the share of the time that is beside a beat, at about 25 a minute
GIVEN = 0.9  # the probability of a beat that the caller gives, as of one that is plain to see
SNAP = 3  # core samples that a beat may move to line up with the others
APEX_SECONDS = 0.07  # a first mark may lie anywhere in the QRS
LOBES, MIN_LOBE = 3, 0.2  # of the largest one's height


class Lobes(NamedTuple):
    """The waves of the mean QRS that a mark could be on. The first is the one that it is on."""

    offset: Float[Array, " lobes"]  # in samples from the mark
    cost: Float[Array, " lobes"]  # of choosing it: more for a smaller one


class Beats(NamedTuple):
    """Ascending, in slots of which the unused ones come last."""

    peak: Int[Array, " slots"]  # the R peak's sample; -1 in an unused slot
    position: Float[Array, " slots"]  # in fractional samples, lined up with the other beats
    lobes: Lobes | None = None
    probability: Float[Array, " frames"] | None = None  # of a beat in each frame
    sharing: Sharing | None = None  # if the leads were compared

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.peak >= 0


def slots(grid: Grid) -> int:
    return math.ceil(grid.length / grid.fs * FASTEST / 60) + 1


def detect(networks: Networks, leads: Conditioned, grid: Grid) -> Beats:
    """The beats that all the leads of a record share."""

    def first_of(lead: Conditioned) -> FirstPass:
        return first_pass(networks["first"], lead.spectrum, lead.valid, grid)

    def live_in(lead: Conditioned) -> Bool[Array, " frames"]:
        return grid.at_frames(lead.valid) & (lead.scale > 0)

    choice = voting.choose(leads, grid) if len(leads.samples) > voting.VOTERS else None
    voters = leads if choice is None else jax.tree.map(lambda x: x[choice.voters], leads)
    first, live = for_each(first_of)(voters), for_each(live_in)(voters)
    visible = for_each(partial(voting.visibility, grid=grid))(voters) if len(live) > 1 else live
    weights = [jnp.repeat(x, FRAME, -1) for x in (live, visible)]

    def second_vote(first: FirstPass) -> tuple[Array, Array]:
        log_odds = for_each(partial(second_pass, networks["second"]))(first)
        return voting.voted(log_odds, first.match, *weights)

    first_vote = voting.voted(first.log_odds, first.match, *weights)
    unsure = _is_unsure(first_vote[0])
    again = if_needed(unsure, second_vote, first)
    probability, match = jax.tree.map(partial(jnp.where, unsure), again, first_vote)
    core, used = pick(probability, THRESHOLD, CORE_RATE, slots(grid), REFRACTORY_SECONDS)
    beats = at_apex(leads, snap(core, match) * grid.stride, used, grid)
    beats = beats._replace(probability=segments(probability, FRAME).max(-1))
    if len(live) == 1:
        return beats

    def by_frame(first: FirstPass) -> Array:
        return jax.nn.sigmoid(segments(first.log_odds, FRAME).max(-1))

    def of_outlier(index: Int[Array, ""]) -> tuple[Array, Array]:
        lead = jax.tree.map(lambda x: x[index], leads)
        return by_frame(first_of(lead)), live_in(lead) & (voting.visibility(lead, grid) > 0.5)

    compared = by_frame(first), live & (visible > 0.5)
    if choice is not None:
        own, shows = if_needed(choice.has_outlier, of_outlier, choice.outlier)
        compared = (
            jnp.vstack([compared[0], own]),
            jnp.vstack([compared[1], shows & choice.has_outlier]),
        )
    assert beats.probability is not None
    return beats._replace(sharing=sharing.compare(*compared, beats.probability))


def _is_unsure(probability: Float[Array, " core"]) -> Bool[Array, ""]:
    """Whether anything may be a beat that is not beside a certain one, or few beats are certain."""
    best = segments(probability, FRAME).max(-1)
    certain = lax.reduce_window(best, 0.0, lax.max, (5,), (1,), "SAME") > CERTAIN
    return ((best > POSSIBLE) & ~certain).any() | (certain.mean() < MIN_CERTAIN)


def adopt(leads: Conditioned, index: Int[Array, " slots"], grid: Grid) -> Beats:
    """The caller's peaks, lined up with each other to a fraction of a sample."""
    core = jnp.round(index / grid.stride).astype(int)
    marks = jnp.zeros(grid.core).at[core].add(index >= 0)
    matches = for_each(lambda x: match_own_beats(grid.to_core(x), marks, grid))(leads.spectrum)
    match = matches.sum(0) / nonzero(count(leads.scale > 0))
    probability = GIVEN * jnp.minimum(segments(marks, FRAME).max(-1), 1)
    return Beats(index, snap(core, match) * grid.stride, probability=probability)


def pick(
    score: Float[Array, " n"],
    threshold: Array | float,
    rate: float,
    most: int,
    refractory: float = WIDE_SECONDS,
) -> tuple[Int[Array, " most"], Bool[Array, " most"]]:
    """Where the score is above the threshold and the highest within the refractory period."""
    width = max(round(rate * FRAME / CORE_RATE), 1)
    frames = segments(score, width)
    best = frames.max(-1)

    def highest_around(seconds: float) -> tuple[Array, Array]:
        """Of the frames before each, and of those after it."""
        reach = round(seconds * rate / width)
        highest = lax.reduce_window(best, -jnp.inf, lax.max, (reach,), (1,), [(reach, reach)])
        return highest[: best.size], highest[reach + 1 :]

    before, after = highest_around(refractory)
    is_peak = (best > threshold) & (best > before) & (best >= after)
    if refractory < WIDE_SECONDS:
        is_peak &= best > MUCH_LOWER * jnp.maximum(*highest_around(WIDE_SECONDS))
    frame = jnp.nonzero(is_peak, size=most, fill_value=-1)[0]
    return frame * width + frames[frame].argmax(-1), frame >= 0


def snap(guess: Int[Array, " slots"], match: Float[Array, " core"]) -> Float[Array, " slots"]:
    """Each guess moved to the top of the match nearby, if the beat is like the others at all."""
    nearby = match[(guess[:, None] + np.arange(-SNAP - 1, SNAP + 2)) % match.size]
    top = 1 + nearby[:, 1:-1].argmax(-1)
    left, middle, right = jnp.take_along_axis(nearby, top[:, None] + np.arange(-1, 2), -1).T
    is_top = (middle > 0.25) & (middle >= left) & (middle >= right)
    return guess + jnp.where(is_top, top - SNAP - 1 + _vertex(left, middle, right), 0)


def at_apex(
    leads: Conditioned, position: Float[Array, " slots"], used: Bool[Array, " slots"], grid: Grid
) -> Beats:
    """All beats moved by the one step that puts them on the mean QRS's largest deflection."""
    reach = round(APEX_SECONDS * grid.fs)
    mean = for_each(lambda lead: used @ around(lead, position, reach, 2 * reach + 1))(leads.samples)
    # Without its slope, or a faint QRS would be marked on the flank of a tall T wave.
    ramp = np.linspace(0, 1, 2 * reach + 1)
    power = ((mean - mean[:, :1] * (1 - ramp) - mean[:, -1:] * ramp) ** 2).sum(0)
    # Of an R and an S of about one size take the first, or noise would choose anew in each window.
    tops = (power >= jnp.append(power[1:], 0)) & (power > jnp.append(0, power[:-1]))
    first = (tops & (power >= 0.7 * power.max())).argmax()
    height = tops * jnp.sqrt(power / nonzero(power.max()))
    height, at = lax.top_k(jnp.where(jnp.arange(power.size) == first, 1.1, height), LOBES)
    left, middle, right = power.take(at + np.arange(-1, 2)[:, None], mode="clip") ** 0.5
    apex = at + jnp.clip(_vertex(left, middle, right), -0.5, 0.5)
    lobes = Lobes(apex - apex[0], jnp.where(height > MIN_LOBE, (1.1 - height) ** 2, 1e3))
    position += apex[0] - reach - (position - jnp.round(position)) @ used / nonzero(used.sum())
    last = jnp.max(jnp.arange(grid.length), where=leads.valid.any(0), initial=0)
    index = jnp.clip(jnp.round(position), 0, last).astype(jnp.int32)
    return Beats(jnp.where(used, index, -1), position, lobes)


def around(
    signal: Float[Array, " n"], position: Float[Array, " slots"], before: int, width: int
) -> Float[Array, "slots width"]:
    """From `before` samples ahead of each position on, with zeros outside the signal."""
    padded = jnp.pad(signal, (before, width))
    return slices(padded, jnp.clip(jnp.round(position).astype(int), 0, signal.size), width)


def _vertex(left: Array, middle: Array, right: Array) -> Array:
    """Where the parabola through three neighbours has its top, from the middle one."""
    return (right - left) / nonzero(2 * (2 * middle - left - right))
