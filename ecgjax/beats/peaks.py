"""From evidence to a list of beats of fixed length."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ecgjax.beats.evidence import FirstLook, first_look, match_own_beats, second_look
from ecgjax.conditioning.baseline import Conditioned, nonzero
from ecgjax.conditioning.grid import CORE_RATE, FRAME, Grid, segments
from ecgjax.execution.arrays import for_each
from ecgjax.execution.skipping import if_needed
from ecgjax.execution.vectors import count, slices
from ecgjax.learned import Networks

REFRACTORY_SECONDS = 0.19
THRESHOLD = 0.35  # of the evidence, whose peak is near 0.8 for a certain beat
POSSIBLE, CERTAIN = 0.1, 0.7  # between them, the first look leaves a beat in doubt
LEAST_CERTAIN = 0.07  # the share of the time that is beside a beat, at about 25 a minute
VOTERS = 4  # of the leads of one heart
STILL, SWAMPED = 1e-3, 2  # typical amplitudes: from frame to frame, and as a second's mean
STEEP_SECONDS = 0.1
SNAP = 3  # core samples that a beat may move to line up with the others
APEX_SECONDS = 0.07  # a first mark may lie anywhere in the QRS
LOBES, LEAST_LOBE = 3, 0.2  # of the largest one's height


class Lobes(NamedTuple):
    """The waves of the mean QRS that a mark could be on. The first is the one that it is on."""

    offset: Float[Array, " lobes"]  # in samples from the mark
    cost: Float[Array, " lobes"]  # of choosing it: more for a smaller one


class Beats(NamedTuple):
    """Ascending, in slots of which the unused ones come last."""

    peak: Int[Array, " slots"]  # the R peak's sample; -1 in an unused slot
    position: Float[Array, " slots"]  # in fractional samples, lined up with the other beats
    lobes: Lobes | None = None

    @property
    def used(self) -> Bool[Array, " slots"]:
        return self.peak >= 0


def slots(grid: Grid) -> int:
    return math.ceil(grid.length / grid.fs / REFRACTORY_SECONDS) + 1


def detect(networks: Networks, leads: Conditioned, grid: Grid) -> Beats:
    """The beats that all the leads of one heart share."""
    voters = _clearest(leads, grid)
    first = for_each(lambda x: first_look(networks["first"], x.spectrum, x.valid, grid))(voters)
    live = jax.vmap(grid.at_frames)(voters.valid) & (voters.scale > 0)[:, None]
    sight = for_each(partial(_sight, grid=grid))(voters) if len(live) > 1 else live
    says = [jnp.repeat(x, FRAME, -1) for x in (live, sight)]

    def look_again(first: FirstLook) -> tuple[Array, Array]:
        return _voted(for_each(partial(second_look, networks["second"]))(first), first.match, *says)

    glance = _voted(first.log_odds, first.match, *says)
    unsure = _is_unsure(glance[0])
    again = if_needed(unsure, look_again, first)
    odds, match = jax.tree.map(partial(jnp.where, unsure), again, glance)
    core, used = pick(odds, THRESHOLD, CORE_RATE, slots(grid))
    return at_apex(leads, snap(core, match) * grid.stride, used, grid)


def _voted(
    log_odds: Array, match: Array, live: Bool[Array, "leads core"], sight: Array
) -> tuple[Array, Array]:
    """A lead that is sure of its beats outvotes one that is unsure, flat or missing.

    It may vote for a beat anywhere, but against one only as far as it could have seen it.
    """
    odds = live * jax.nn.sigmoid(log_odds)
    if len(odds) == 1:
        return odds[0], live[0] * match[0]
    sureness = (odds**2).sum(-1) / (odds.sum(-1) + 1)
    votes = live * (sureness[:, None] ** 4 + 1e-6) * jnp.clip(odds / THRESHOLD, sight, 1)
    votes /= nonzero(votes.sum(0))
    return (votes * odds).sum(0), (votes * match).sum(0)


def _sight(lead: Conditioned, grid: Grid) -> Float[Array, " frames"]:
    """Near one, but for the seconds in which the lead stands still or its amplifier is swamped."""
    level = grid.at_frames(lead.samples)
    recorded = level + grid.at_frames(lead.baseline) / nonzero(lead.scale)
    moves = jnp.abs(recorded - jnp.roll(recorded, 1)) > STILL
    second = CORE_RATE // FRAME
    both = jnp.stack([moves, jnp.abs(level)]) / second
    moving, excursion = lax.reduce_window(both, 0.0, lax.add, (1, second), (1, 1), "SAME")
    return jnp.minimum(2 * moving, 1) ** 2 / (1 + (excursion / SWAMPED) ** 4)


def _is_unsure(odds: Float[Array, " core"]) -> Bool[Array, ""]:
    """Whether anything may be a beat that is not beside a certain one, or few beats are certain."""
    best = segments(odds, FRAME).max(-1)
    certain = lax.reduce_window(best, 0.0, lax.max, (5,), (1,), "SAME") > CERTAIN
    return ((best > POSSIBLE) & ~certain).any() | (certain.mean() < LEAST_CERTAIN)


def _clearest(leads: Conditioned, grid: Grid) -> Conditioned:
    """The leads whose steep slopes stand out, and come when those of the others do."""
    if len(leads.samples) <= VOTERS:
        return leads
    lag = max(round(grid.fs / 50), 1)  # a cycle of the mains
    slopes = jnp.abs(leads.samples[:, lag:] - leads.samples[:, :-lag])
    slopes = jnp.where(leads.valid[:, lag:] & leads.valid[:, :-lag], slopes, 0)
    steepest = segments(slopes, round(STEEP_SECONDS * grid.fs)).max(-1)
    courses = steepest - steepest.mean(-1, keepdims=True)
    courses /= nonzero(jnp.linalg.norm(courses, axis=-1, keepdims=True))
    agreement = courses @ courses.sum(0) - (courses**2).sum(-1)
    # Where only one lead has beats, none agrees with it.
    stretches = segments(steepest, round(2 / STEEP_SECONDS))
    contrast = jnp.clip(stretches.max(-1) / (stretches.mean(-1) + 0.01), 1, 5)
    merit = jnp.where(leads.scale > 0, agreement + jnp.log(contrast).mean(-1), -jnp.inf)
    # Leads from paper are each there for a part of the time, and every part needs a voter.
    present = segments(leads.valid, round(STEEP_SECONDS * grid.fs)).all(-1)
    leader = jnp.where(present, merit[:, None], -jnp.inf).argmax(0)
    leading = count(present & (leader == np.arange(len(merit))[:, None]))
    best = lax.top_k(merit + 100 * (leading * STEEP_SECONDS > 0.5), VOTERS)[1]
    return jax.tree.map(lambda x: x[best], leads)


def adopt(leads: Conditioned, index: Int[Array, " slots"], grid: Grid) -> Beats:
    """The caller's peaks, lined up with each other to a fraction of a sample."""
    core = jnp.round(index / grid.stride).astype(int)
    marks = jnp.zeros(grid.core).at[core].add(index >= 0)
    matches = for_each(lambda x: match_own_beats(grid.to_core(x), marks, grid))(leads.spectrum)
    match = matches.sum(0) / nonzero(count(leads.scale > 0))
    return Beats(index, snap(core, match) * grid.stride)


def pick(
    score: Float[Array, " n"], threshold: Array | float, rate: float, most: int
) -> tuple[Int[Array, " most"], Bool[Array, " most"]]:
    """Where the score is above the threshold and the highest within the refractory period."""
    width = max(round(rate * FRAME / CORE_RATE), 1)
    frames = segments(score, width)
    best, reach = frames.max(-1), round(REFRACTORY_SECONDS * rate / width)
    highest = lax.reduce_window(
        best, -jnp.inf, lax.max, (reach,), (1,), [(reach, reach)]
    )  # of the `reach` frames before each
    is_peak = (best > threshold) & (best > highest[: best.size]) & (best >= highest[reach + 1 :])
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
    lobes = Lobes(apex - apex[0], jnp.where(height > LEAST_LOBE, (1.1 - height) ** 2, 1e3))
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
