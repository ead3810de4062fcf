"""Derived leads: weighted sums of two others, as III, aVR, aVL and aVF are of I and II.

They are found in the samples, so the leads' order and gains do not matter. What is taken off such
a lead is the same sum of what is taken off the two, so it is still that sum afterwards.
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

MAX_LEADS = 24  # every pair is tried for every lead
MAX_SAMPLES = 640  # that are compared
# A derived lead is off by rounding alone: by this many times the variance that the three leads'
# resolutions explain, but within these shares of its typical power. Resampling hides a resolution.
ROUNDING, MIN_OFF, MAX_OFF = 2.5, 5e-4, 2e-2
MIN_ANGLE = 2e-3  # 1 − ρ² of the pair

Leads = Float[Array, "leads n"]


class Derived(NamedTuple):
    is_derived: Bool[Array, " leads"]
    pair: Int[Array, " 2"]
    weights: Float[Array, "leads 2"]
    means: Float[Array, "leads 1"]  # a derived lead may have an offset of its own

    def signals(self, measured: Leads, filtered: Leads) -> Leads:
        """Whatever else a derived lead holds, such as its rounding, stays in it."""
        centred = measured - self.means
        return self._replacing(filtered, centred + jnp.add(*self._terms(filtered - centred)))

    def baselines(self, values: Leads) -> Leads:
        return self._replacing(values, self.means + jnp.add(*self._terms(values - self.means)))

    def deviations(self, values: Leads) -> Leads:
        """As if the pair's errors were independent."""
        return self._replacing(values, jnp.hypot(*self._terms(values)))

    def statuses(self, codes: Int[Array, " leads"]) -> Int[Array, " leads"]:
        return jnp.where(self.is_derived, codes[self.pair].max(), codes)

    def left_out(self, values: Leads) -> Float[Array, "fewer n"]:
        """The other leads, where there is the `usual` number of derived ones."""
        return values[jnp.argsort(self.is_derived)[: -usual(len(values))]]

    def put_back(self, fewer: Shaped[Array, "fewer ..."]) -> Shaped[Array, "leads ..."]:
        """Every lead in its place again. A derived lead's place holds some other lead."""
        return fewer.take(jnp.cumsum(~self.is_derived) - 1, 0, mode="clip")

    def _replacing(self, values: Leads, sums: Leads) -> Leads:
        return jnp.where(self.is_derived[:, None], sums, values)

    def _terms(self, values: Leads) -> list[Leads]:
        return [self.weights[:, k, None] * values[self.pair[k]] for k in (0, 1)]


def usual(leads: int) -> int:
    """How many of so many leads are derived, if any are; none where they are not looked for."""
    return min(leads - 2, 4) if 3 <= leads <= MAX_LEADS else 0


def find(signals: Leads, fs: float) -> Derived:
    gaps = (~jnp.isfinite(signals)).astype(float)
    shared = if_needed(gaps.sum() > 0, lambda gaps: gaps @ gaps.T, gaps)
    step = math.ceil(signals.shape[1] / MAX_SAMPLES)
    # At uneven steps, or hum that divides the rate would be met in one phase, and go unseen.
    starts = np.arange(signals.shape[1] // step) * step
    signals = signals[:, starts + np.random.default_rng(0).integers(step, size=starts.size)]
    valid = jnp.isfinite(signals) & ~_in_calibration_pulse(signals)
    present, signals = valid.astype(float), jnp.where(valid, signals, 0)
    means = signals.sum(-1, keepdims=True) / nonzero(present.sum(-1, keepdims=True))
    centred = present * (signals - means)
    # So that no unit costs float32 its digits. The weights do not depend on these two factors.
    unit = nonzero(jnp.abs(lax.stop_gradient(centred)).max(-1))
    centred /= unit[:, None]
    change = jax.vmap(partial(typical_change, fs=fs / step))
    scale = nonzero(change(lax.stop_gradient(centred), valid))
    centred /= scale[:, None]
    share = (present / nonzero(present.sum(-1, keepdims=True))).T
    level, moments = centred @ share, (centred[:, None] * centred) @ share
    covariance = moments - level[:, None] * level
    serves = shared == shared.diagonal()[:, None]  # a lead is missing only where another is
    steps = jnp.abs(jnp.diff(lax.stop_gradient(signals))) / (unit * scale)[:, None]
    resolution = jnp.min(steps, -1, where=(steps > 0) & valid[:, 1:] & valid[:, :-1], initial=1)
    return Derived(*_best_pair(covariance, resolution**2 / 12, serves, unit * scale), means)


def _in_calibration_pulse(signals: Leads) -> Bool[Array, " n"]:
    """Where all leads are level with a neighbouring sample, or all have one value.

    A recorder writes the same pulse into every lead, so there a derived lead is no sum of others.
    """
    is_level = ~(jnp.abs(jnp.diff(signals)) > 0).any(0)
    return jnp.pad(is_level, (0, 1)) | jnp.pad(is_level, (1, 0)) | (signals == signals[0]).all(0)


def _best_pair(
    C: Float[Array, "leads leads leads"],
    rounding: Float[Array, " leads"],
    serves: Bool[Array, "leads leads"],
    scale: Float[Array, " leads"],
) -> tuple[Array, Array, Array]:
    """Least squares of each lead c on each pair (a, b). C is over the samples that c has."""
    a, b, c = jnp.indices((len(C),) * 3, sparse=True)
    variance, with_c = C.diagonal().T, C.diagonal(axis1=1, axis2=2)
    aa, bb, cc = variance[:, None], variance[None], variance.diagonal()
    ab, ac, bc = C, with_c[:, None], with_c[None]
    determinant = aa * bb - ab**2
    alpha = (ac * bb - bc * ab) / nonzero(determinant)
    beta = (bc * aa - ac * ab) / nonzero(determinant)
    explained = rounding + alpha**2 * rounding[:, None, None] + beta**2 * rounding[:, None]
    terms = alpha**2 * aa + beta**2 * bb  # of which float32 loses a millionth
    allowed = jnp.clip(ROUNDING * explained + 1e-6 * terms, MIN_OFF, MAX_OFF)
    is_derived = (cc - alpha * ac - beta * bc < allowed) & (determinant > MIN_ANGLE * aa * bb)
    is_derived &= (a < b) & (c != a) & (c != b) & (cc > 10 * MAX_OFF) & serves[:, None] & serves
    # Of the pairs that the most leads derive from, the one whose errors grow least in them.
    growth = jnp.sum(terms / nonzero(cc), -1, where=is_derived)
    best = jnp.unravel_index((is_derived.sum(-1) + 1 / (2 + growth)).argmax(), C.shape[:2])
    pair = jnp.stack(best)
    weights = jnp.stack([alpha[best], beta[best]], -1) * scale[:, None] / scale[pair]
    return is_derived[best], pair, weights
