"""A sum of Gaussians for one beat (Rahbari and Parvaneh), over time in seconds and not phase."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ecgjax.conditioning.baseline import nonzero
from ecgjax.execution.linear import solve
from ecgjax.execution.vectors import argmax
from ecgjax.model.kernels import Kernels, isoelectric, pursue, refine
from ecgjax.model.least_squares import with_implicit_derivative

MAXIMA = 7  # the first kernels are placed on this many of the beat's maxima
STEPS = 4, 20  # of Adam: first for the kernels on the peaks, and then for all kernels
WIDTHS = (0.008, 0.014, 0.025, 0.045, 0.08)  # seconds; the widths that matching pursuit tries
# Seconds from the R peak in which `_coarser` keeps every sample. It then returns 96 points, which
# is a multiple of 16.
QRS = (-0.09, 0.16)
NARROWEST = 0.007  # seconds; a narrower kernel could fit mains interference
K = 6  # the argument `k` of `refine`; widths in seconds are smaller numbers than in radians
MIN_AREA = 1e-3  # the least area of an initial kernel, in mV·s for a beat whose peak is 1 mV
MIN_SHARE = 3e-4  # pruning drops a kernel that has less than this fraction of the beat's energy
# When the signal changes in a way that the current kernels cannot fit, the greedy start places
# kernels elsewhere. On average, that passes this fraction of the unfitted change, smoothed by a
# Gaussian with this standard deviation. Both values were fitted on PTB-XL's training records.
REPLACED_SHARE, REPLACED_SECONDS = 0.93, 0.02
MIN_COUNT_TO_REPLACE = 8  # with fewer kernels, the waves need them all and none is free to move

Beat = Float[Array, " width"]


class Fitted(NamedTuple):
    kernels: Kernels
    # The value is always zero. Its derivative is the mean effect of placing kernels elsewhere.
    replaced: Beat


def fit(
    seconds: np.ndarray, beat: Beat, smooth: Beat, weight: Beat, count: int, prune: bool
) -> Fitted:
    """Fit `count` kernels to one beat, and drop the negligible ones if `prune` is true.

    `smooth` is the beat low-passed, because mains ripple would be mistaken for peaks.

    The start is greedy, so the result jumps whenever a kernel is placed elsewhere. A change of a
    hundredth of the signal is enough for that. Together, the jumps pass a part of the change that
    the current kernels cannot fit, and `Fitted.replaced` adds that part to the derivative.
    """
    kernels = _fit(seconds, *lax.stop_gradient((beat, smooth)), weight, count, prune)
    free = jnp.ones((3, count), bool).at[1].set(kernels.width > NARROWEST)
    kernels = with_implicit_derivative(kernels, *_coarser(seconds, beat, smooth, weight), free)
    residual = jnp.where(_in_qrs(seconds), beat, smooth) - kernels.sum(jnp.asarray(seconds))
    share = REPLACED_SHARE if count >= MIN_COUNT_TO_REPLACE else 0
    smoothing = np.exp(-(((seconds[:, None] - seconds) / REPLACED_SECONDS) ** 2) / 2)
    passed = (share * smoothing / smoothing.sum(0).max()) @ ((weight > 0) * residual)
    return Fitted(kernels, _with_derivative_of(0 * beat, passed))


# Returns its first argument with the derivative of its second. Unless a derivative is taken, the
# second argument is never computed.
_with_derivative_of = jax.custom_jvp(lambda value, _: value)
_with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _in_qrs(seconds: np.ndarray) -> np.ndarray:
    return (seconds > QRS[0]) & (seconds < QRS[1])


def _fit(
    seconds: np.ndarray, beat: Beat, smooth: Beat, weight: Beat, count: int, prune: bool
) -> Kernels:
    time, top = jnp.asarray(seconds), nonzero(jnp.max(jnp.abs(smooth) * weight))
    beat, smooth = beat / top, smooth / top
    points = _coarser(seconds, beat, smooth, weight)

    # In the paper, the user says whether there are too few kernels or too many. Here half of the
    # kernels start on the peaks, matching pursuit on the residual places the rest, and negligible
    # kernels are dropped.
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
    """Merge pairs of samples outside the QRS, where the waves are slow, to make the fit cheaper.

    Returns the times, the values and the weights of the remaining points.
    """
    group_size = np.where(_in_qrs(seconds), 1, 2)
    starts = np.unique(np.arange(seconds.size) // group_size * group_size)
    sums = np.add.reduceat(np.eye(seconds.size), starts, 1)
    values = jnp.where(group_size > 1, smooth, beat)  # so that the mains does not alias
    total, weights = jnp.stack([weight * values, weight]) @ sums
    phase = jnp.asarray(seconds @ sums / sums.sum(0))
    return phase, total / nonzero(weights), weights


def pick_peaks(time: Beat, beat: Beat, weight: Beat) -> Kernels:
    """Place a kernel on each of the highest maxima, and on the minima between them."""
    inside = weight > 0.5
    offset = isoelectric(beat, inside.astype(beat.dtype))
    beat = beat - offset
    first, last = time[inside.argmax()], time[-1 - inside[::-1].argmax()]
    is_maximum = inside & (beat > jnp.roll(beat, 1)) & (beat >= jnp.roll(beat, -1))

    def next_maximum(free: Array, _: None) -> tuple[Array, Array]:
        best = argmax(jnp.where(free, beat, -jnp.inf))
        apart = jnp.abs(time - time[best]) > (last - first) / MAXIMA
        return free & apart, jnp.where(free.any(), time[best], last)

    maxima = jnp.sort(lax.scan(next_maximum, is_maximum, length=MAXIMA)[1])
    ends = jnp.hstack([first, maxima, last])
    between = (time >= ends[:-1, None]) & (time <= ends[1:, None])
    minima = time[argmax(jnp.where(between, -beat, -jnp.inf))]
    centre = jnp.hstack([maxima, minima])
    lower, upper = jnp.hstack([minima[:-1], ends[:-1]]), jnp.hstack([minima[1:], ends[1:]])
    width = jnp.maximum(jnp.maximum(centre - lower, upper - centre) / 3, NARROWEST)
    # Limit each width to the distance at which the wave falls to 0.6 of its height. A dip next to a
    # tall peak is narrow, however far away the next maximum is.
    height = (centre[:, None] == time) @ beat
    is_low = beat * jnp.sign(height)[:, None] < 0.6 * jnp.abs(height)[:, None]
    width = jnp.minimum(width, jnp.where(is_low, jnp.abs(time - centre[:, None]), 1).min(-1))
    signs = np.r_[np.ones(MAXIMA), -np.ones(MAXIMA + 1)]
    kept = (signs * height * width * np.sqrt(2 * np.pi) > MIN_AREA) & (centre < last)
    return Kernels(height * kept, jnp.maximum(width, NARROWEST), centre, offset)


def with_best_amplitudes(
    kernels: Kernels, time: Beat, beat: Beat, weight: Beat, ridge: Array | float
) -> tuple[Kernels, Beat]:
    """Refit the amplitudes and the offset by ridge regression. Return the kernels and their sum.

    A kernel whose amplitude is zero keeps that amplitude.
    """
    basis = jnp.vstack([kernels.bumps(time)[1], jnp.ones_like(time)])
    live = jnp.append(kernels.amplitude != 0, True)
    gram = basis * weight @ basis.T * jnp.outer(live, live)
    best = solve(gram + ridge * np.eye(len(basis)), (basis @ (weight * beat) * live)[:, None])[:, 0]
    return kernels.replace(amplitude=best[:-1], offset=best[-1]), best @ basis


def _strongest(kernels: Kernels, count: int) -> Kernels:
    """Return the `count` kernels with the most energy, padded with kernels of zero amplitude."""
    spare = (0, max(count - kernels.amplitude.size, 0))
    amplitude = jnp.pad(kernels.amplitude, spare)
    width, centre = (jnp.pad(values, spare, "edge") for values in kernels.rows[1:])
    best = lax.top_k(amplitude**2 * width, count)[1]
    return Kernels(amplitude[best], width[best], centre[best], kernels.offset)
