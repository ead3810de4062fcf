"""Gaussians for one beat (Rahbari and Parvaneh). Time in seconds takes the place of phase."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.linear import solve
from ecgjax.execution.vectors import highest
from ecgjax.model.kernels import Kernels, isoelectric, pursue, refine
from ecgjax.model.least_squares import with_implicit_derivative

MAXIMA = 7
STEPS = 4, 20  # of Adam: on the kernels at the peaks, and then on all
WIDTHS = (0.008, 0.014, 0.025, 0.045, 0.08)  # seconds; where kernels are added
QRS = (-0.09, 0.16)  # seconds from the R peak; that leaves 96 points, a multiple of 16
NARROWEST = 0.007  # seconds; a narrower kernel could follow the mains
K = 6  # `refine`'s k: widths in seconds are smaller numbers than widths in radians
MIN_AREA = 1e-3  # mV·s, for a beat whose largest peak is 1 mV
MIN_SHARE = 3e-4  # of the beat's energy; a kernel that explains less is one too many
# Of a change that the present kernels cannot follow, new places for them pass this share, after a
# Gaussian smoothing of this many seconds. Both were fitted on PTB-XL's training records.
REPLACED_SHARE, REPLACED_SECONDS = 0.93, 0.02
MIN_TO_SPARE = 8  # kernels; fewer are all taken up by the waves

Beat = Float[Array, " width"]


class Fitted(NamedTuple):
    kernels: Kernels
    # Always zero. Its derivative is what the fit gains by moving kernels to other places.
    replaced: Beat


def fit(
    seconds: np.ndarray, beat: Beat, smooth: Beat, weight: Beat, count: int, prune: bool
) -> Fitted:
    """`smooth` is the beat without mains ripple, which would pass for peaks.

    The greedy start makes the result jump wherever a kernel is placed anew, which happens even
    for a change of a hundredth of the signal. Together those jumps pass a share of the change
    that the present kernels cannot follow, and the derivative includes that share.
    """
    kernels = _fit(seconds, *lax.stop_gradient((beat, smooth)), weight, count, prune)
    free = jnp.ones((3, count), bool).at[1].set(kernels.width > NARROWEST)
    kernels = with_implicit_derivative(kernels, *_coarser(seconds, beat, smooth, weight), free)
    left = jnp.where(_in_qrs(seconds), beat, smooth) - kernels.sum(jnp.asarray(seconds))
    share = REPLACED_SHARE if count >= MIN_TO_SPARE else 0
    smoothing = np.exp(-(((seconds[:, None] - seconds) / REPLACED_SECONDS) ** 2) / 2)
    passed = (share * smoothing / smoothing.sum(0).max()) @ ((weight > 0) * left)
    return Fitted(kernels, _with_derivative_of(0 * beat, passed))


# The first argument, with the derivative of the second. A forward pass does not compute that one.
_with_derivative_of = jax.custom_jvp(lambda value, _: value)
_with_derivative_of.defjvp(lambda given, changes: (given[0], changes[1]))


def _in_qrs(seconds: np.ndarray) -> np.ndarray:
    return (seconds > QRS[0]) & (seconds < QRS[1])


def _fit(
    seconds: np.ndarray, beat: Beat, smooth: Beat, weight: Beat, count: int, prune: bool
) -> Kernels:
    time, top = jnp.asarray(seconds), nonzero(jnp.max(jnp.abs(smooth) * weight))
    beat, smooth = beat / top, smooth / top
    points = _coarser(seconds, beat, smooth, weight)

    # The paper asks its user whether there are too few kernels, or too many. Here the peaks get
    # half of the slots, what they leave unexplained gets the rest, and useless ones are dropped.
    def refined(start: Kernels, steps: int) -> Kernels:
        return refine(start, *points, steps, NARROWEST, K)

    kernels = refined(
        _strongest(pick_peaks(time, smooth, weight), (count + 1) // 2), steps=STEPS[0]
    )
    if count > 1:
        more = pursue(seconds, smooth - kernels.sum(time), weight, count // 2, WIDTHS)
        joined = (jnp.concatenate(pair) for pair in zip(kernels.rows, more.rows, strict=True))
        kernels = refined(Kernels(*joined, kernels.offset + more.offset), steps=STEPS[1])  # type: ignore[call-arg]
    kernels = with_best_amplitudes(kernels, time, beat, weight, ridge=1e-3)[0]
    if prune:
        energy = kernels.amplitude**2 * (kernels.bumps(time)[1] ** 2 @ weight)
        useful = energy > MIN_SHARE * (weight @ smooth**2)
        kernels = kernels.replace(amplitude=kernels.amplitude * useful)
    order = jnp.argsort(jnp.where(kernels.amplitude != 0, kernels.centre, jnp.inf))
    amplitude, width, centre = (values[order] for values in kernels.rows)
    return Kernels(top * amplitude, width, centre, top * kernels.offset)


def _coarser(
    seconds: np.ndarray, beat: Beat, smooth: Beat, weight: Beat
) -> tuple[Array, Array, Array]:
    """Away from the QRS the waves are slow, so two samples are fitted as one."""
    together = np.where(_in_qrs(seconds), 1, 2)
    starts = np.unique(np.arange(seconds.size) // together * together)
    sums = np.add.reduceat(np.eye(seconds.size), starts, 1)
    values = jnp.where(together > 1, smooth, beat)  # or the mains would fold into the waves
    total, weights = jnp.stack([weight * values, weight]) @ sums
    phase = jnp.asarray(seconds @ sums / sums.sum(0))
    return phase, total / nonzero(weights), weights


def pick_peaks(time: Beat, beat: Beat, weight: Beat) -> Kernels:
    """A kernel on each of the highest maxima and on the minima between them."""
    inside = weight > 0.5
    offset = isoelectric(beat, inside.astype(beat.dtype))
    beat = beat - offset
    first, last = time[inside.argmax()], time[-1 - inside[::-1].argmax()]
    is_maximum = inside & (beat > jnp.roll(beat, 1)) & (beat >= jnp.roll(beat, -1))

    def next_maximum(free: Array, _: None) -> tuple[Array, Array]:
        best = highest(jnp.where(free, beat, -jnp.inf))
        apart = jnp.abs(time - time[best]) > (last - first) / MAXIMA
        return free & apart, jnp.where(free.any(), time[best], last)

    maxima = jnp.sort(lax.scan(next_maximum, is_maximum, length=MAXIMA)[1])
    ends = jnp.hstack([first, maxima, last])
    between = (time >= ends[:-1, None]) & (time <= ends[1:, None])
    minima = time[highest(jnp.where(between, -beat, -jnp.inf))]
    centre = jnp.hstack([maxima, minima])
    lower, upper = jnp.hstack([minima[:-1], ends[:-1]]), jnp.hstack([minima[1:], ends[1:]])
    width = jnp.maximum(jnp.maximum(centre - lower, upper - centre) / 3, NARROWEST)
    # A dip beside a tall peak is narrow, however far the next maximum is.
    height = (centre[:, None] == time) @ beat
    fallen = beat * jnp.sign(height)[:, None] < 0.6 * jnp.abs(height)[:, None]
    width = jnp.minimum(width, jnp.where(fallen, jnp.abs(time - centre[:, None]), 1).min(-1))
    signs = np.r_[np.ones(MAXIMA), -np.ones(MAXIMA + 1)]
    kept = (signs * height * width * np.sqrt(2 * np.pi) > MIN_AREA) & (centre < last)
    return Kernels(height * kept, jnp.maximum(width, NARROWEST), centre, offset)


def with_best_amplitudes(
    kernels: Kernels, time: Beat, beat: Beat, weight: Beat, ridge: Array | float
) -> tuple[Kernels, Beat]:
    """Amplitudes and offset by ridge regression, and the beat that they give.

    A kernel of no amplitude stays at none.
    """
    basis = jnp.vstack([kernels.bumps(time)[1], jnp.ones_like(time)])
    live = jnp.append(kernels.amplitude != 0, True)
    gram = basis * weight @ basis.T * jnp.outer(live, live)
    best = solve(gram + ridge * np.eye(len(basis)), (basis @ (weight * beat) * live)[:, None])[:, 0]
    return kernels.replace(amplitude=best[:-1], offset=best[-1]), best @ basis


def _strongest(kernels: Kernels, count: int) -> Kernels:
    spare = (0, max(count - kernels.amplitude.size, 0))
    amplitude = jnp.pad(kernels.amplitude, spare)
    width, centre = (jnp.pad(values, spare, "edge") for values in kernels.rows[1:])
    best = lax.top_k(amplitude**2 * width, count)[1]
    return Kernels(amplitude[best], width[best], centre[best], kernels.offset)
