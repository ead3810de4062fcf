"""Derived leads: weighted sums of two other leads, as III, aVR, aVL and aVF are of I and II.

They are recognised from the samples, so the order and the gains of the leads do not matter. The
noise that is removed from a derived lead is the same weighted sum of the noise that is removed from
the two source leads, so the relation between the leads still holds after denoising.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from ecgjax.conditioning.baseline import nonzero, typical_change
from ecgjax.execution.skipping import if_needed

MAX_LEADS = 24  # the search tries every pair for every lead, so it is skipped for more leads
MAX_SAMPLES = 640  # the number of samples of each lead that the search uses
# A derived lead differs from the weighted sum only by quantisation error. The residual variance may
# be ROUNDING_FACTOR times the variance that the resolutions of the three leads explain. That
# tolerance is clipped to a range, in fractions of the lead's typical power, because resampling
# hides the resolution.
ROUNDING_FACTOR, MIN_TOLERANCE, MAX_TOLERANCE = 2.5, 5e-4, 2e-2
MIN_INDEPENDENCE = 2e-3  # the least 1 − ρ² of the source leads, where ρ is their correlation

Leads = Float[Array, "leads n"]


class Derived(NamedTuple):
    """Which leads of a record are derived, from which pair of leads, and with which weights."""

    is_derived: Bool[Array, " leads"]
    pair: Int[Array, " 2"]  # the indices of the two source leads
    weights: Float[Array, "leads 2"]
    means: Float[Array, "leads 1"]  # a derived lead may have an offset of its own

    def signals(self, measured: Leads, filtered: Leads) -> Leads:
        """Return `filtered`, with each derived lead computed from the change in its source leads.

        Anything in a derived lead that is not in the weighted sum, such as rounding error, is kept.
        """
        centred = measured - self.means
        return self._replacing(filtered, centred + jnp.add(*self._terms(filtered - centred)))

    def baselines(self, values: Leads) -> Leads:
        """Replace each derived lead's baseline by the weighted sum of its sources' baselines."""
        return self._replacing(values, self.means + jnp.add(*self._terms(values - self.means)))

    def deviations(self, values: Leads) -> Leads:
        """Propagate standard deviations to the derived leads, assuming independent errors."""
        return self._replacing(values, jnp.hypot(*self._terms(values)))

    def statuses(self, codes: Int[Array, " leads"]) -> Int[Array, " leads"]:
        """Give each derived lead the worse status of its two source leads."""
        return jnp.where(self.is_derived, codes[self.pair].max(), codes)

    def without_derived(self, values: Leads) -> Float[Array, "fewer n"]:
        """Drop the derived leads. Their number must be the one that `expected_count` gives."""
        return values[jnp.argsort(self.is_derived)[: -expected_count(len(values))]]

    def restore_rows(self, fewer: Shaped[Array, "fewer ..."]) -> Shaped[Array, "leads ..."]:
        """Undo `without_derived`. The row of a derived lead gets a copy of some other lead."""
        return fewer.take(jnp.cumsum(~self.is_derived) - 1, 0, mode="clip")

    def _replacing(self, values: Leads, sums: Leads) -> Leads:
        return jnp.where(self.is_derived[:, None], sums, values)

    def _terms(self, values: Leads) -> list[Leads]:
        return [self.weights[:, k, None] * values[self.pair[k]] for k in (0, 1)]


def expected_count(leads: int) -> int:
    """Return how many derived leads a record with this many leads normally has, if it has any.

    The result is zero for a number of leads at which derived leads are not searched for.
    """
    return min(leads - 2, 4) if 3 <= leads <= MAX_LEADS else 0


def find(signals: Leads, fs: float) -> Derived:
    """Find the derived leads of one record."""
    gaps = (~jnp.isfinite(signals)).astype(float)
    common_gaps = if_needed(gaps.sum() > 0, lambda gaps: gaps @ gaps.T, gaps)
    step = math.ceil(signals.shape[1] / MAX_SAMPLES)
    # Subsample at irregular steps. At regular steps, mains interference whose frequency is a
    # multiple of the reduced sampling rate would always be sampled at one phase, and so be
    # invisible.
    starts = np.arange(signals.shape[1] // step) * step
    index = starts + np.random.default_rng(0).integers(step, size=starts.size)
    around = signals.take(index + np.c_[[-1, 0, 1]], 1, mode="clip")
    before, signals, after = jnp.unstack(around, axis=1)
    curvature = lax.stop_gradient(before - 2 * signals + after)
    valid = jnp.isfinite(signals) & ~_in_calibration_pulse(signals)
    present, signals = valid.astype(float), jnp.where(valid, signals, 0)
    means = signals.sum(-1, keepdims=True) / nonzero(present.sum(-1, keepdims=True))
    centred = present * (signals - means)
    # Normalise twice to keep float32 precision. The final weights do not depend on either factor.
    unit = nonzero(jnp.abs(lax.stop_gradient(centred)).max(-1))
    centred /= unit[:, None]
    change = jax.vmap(partial(typical_change, fs=fs / step))
    scale = nonzero(change(lax.stop_gradient(centred), valid))
    centred /= scale[:, None]
    weight = (present / nonzero(present.sum(-1, keepdims=True))).T
    level, moments = centred @ weight, (centred[:, None] * centred) @ weight
    covariance = moments - level[:, None] * level
    # An entry [a, c] is true if lead a has a sample wherever lead c has one.
    covers = common_gaps == common_gaps.diagonal()[:, None]
    steps = jnp.abs(jnp.diff(lax.stop_gradient(signals))) / (unit * scale)[:, None]
    resolution = jnp.min(steps, -1, where=(steps > 0) & valid[:, 1:] & valid[:, :-1], initial=1)
    # Rounding to steps of a given resolution has a variance of resolution² / 12.
    rounding = resolution**2 / 12
    # The square root keeps the few large second differences in the QRS from dominating the mean.
    roots = jnp.sqrt(jnp.abs(curvature) / (unit * scale)[:, None])
    noise = jnp.where(jnp.isfinite(roots), roots, 0).mean(-1) ** 4
    return Derived(*_best_pair(covariance, rounding, noise, covers, unit * scale), means)


def _in_calibration_pulse(signals: Leads) -> Bool[Array, " n"]:
    """Mark the samples at which every lead equals an adjacent sample, or all leads are equal.

    A recorder writes the same calibration pulse into every lead, so during the pulse a derived lead
    is not the weighted sum of its source leads.
    """
    is_level = ~(jnp.abs(jnp.diff(signals)) > 0).any(0)
    return jnp.pad(is_level, (0, 1)) | jnp.pad(is_level, (1, 0)) | (signals == signals[0]).all(0)


def _best_pair(
    C: Float[Array, "leads leads leads"],
    rounding: Float[Array, " leads"],
    noise: Float[Array, " leads"],
    covers: Bool[Array, "leads leads"],
    scale: Float[Array, " leads"],
) -> tuple[Array, Array, Array]:
    """Regress each lead c on each pair of leads (a, b), and choose the best pair.

    `C[a, b, c]` is the covariance of leads a and b over the samples that lead c has, and `rounding`
    is each lead's quantisation variance. `noise` is proportional to the variance of each lead's
    high-frequency noise. Returns the first three fields of `Derived`.
    """
    a, b, c = jnp.indices((len(C),) * 3, sparse=True)
    variance, with_c = C.diagonal().T, C.diagonal(axis1=1, axis2=2)
    aa, bb, cc = variance[:, None], variance[None], variance.diagonal()
    ab, ac, bc = C, with_c[:, None], with_c[None]
    determinant = aa * bb - ab**2
    alpha = (ac * bb - bc * ab) / nonzero(determinant)
    beta = (bc * aa - ac * ab) / nonzero(determinant)
    expected = rounding + alpha**2 * rounding[:, None, None] + beta**2 * rounding[:, None]
    terms = alpha**2 * aa + beta**2 * bb  # float32 computes the residual to a millionth of this
    tolerance = jnp.clip(ROUNDING_FACTOR * expected + 1e-6 * terms, MIN_TOLERANCE, MAX_TOLERANCE)
    residual = cc - alpha * ac - beta * bc
    is_derived = (residual < tolerance) & (determinant > MIN_INDEPENDENCE * aa * bb)
    is_derived &= (a < b) & (c != a) & (c != b) & (cc > 10 * MAX_TOLERANCE)
    is_derived &= covers[:, None] & covers
    # Choose the pair from which the most leads are derived. Break ties by the error gain: how much
    # an error in the pair is amplified in the derived leads. One part of that error grows with a
    # lead's signal, and another with its noise.
    noise_terms = alpha**2 * noise[:, None, None] + beta**2 * noise[:, None]
    error_gain = jnp.sum(terms / nonzero(cc) + noise_terms / nonzero(noise), -1, where=is_derived)
    best = jnp.unravel_index((is_derived.sum(-1) + 1 / (2 + error_gain)).argmax(), C.shape[:2])
    pair = jnp.stack(best)
    weights = jnp.stack([alpha[best], beta[best]], -1) * scale[:, None] / scale[pair]
    return is_derived[best], pair, weights
