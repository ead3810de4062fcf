"""Leads that are sums of two others, as III, aVR, aVL and aVF are of I and II.

They are found in the samples, so the leads' order and gains do not matter. What is taken off such
a lead is the same sum of what is taken off the two, so it is still that sum afterwards.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ecgjax.conditioning.baseline import nonzero

MOST_LEADS = 24  # every pair is tried for every lead
MOST_SAMPLES = 1280  # that are compared
# A sum may be off by rounding: by this share of its own typical power, and of its largest term's.
OF_OWN, OF_LARGEST = 2e-2, 1e-3
LEAST_ANGLE = 2e-3  # 1 − ρ² of the pair

Leads = Float[Array, "leads n"]


class Sums(NamedTuple):
    is_sum: Bool[Array, " leads"]
    pair: Int[Array, " 2"]
    weights: Float[Array, "leads 2"]

    def of(self, values: Leads) -> Leads:
        """`values`, with those of each sum made from the pair's."""
        return jnp.where(self.is_sum[:, None], jnp.add(*self._terms(values)), values)

    def filtered(self, before: Leads, after: Leads) -> Leads:
        """Whatever else a sum holds, such as its rounding, stays in it."""
        return jnp.where(self.is_sum[:, None], before + self.of(after - before), after)

    def deviations(self, values: Leads) -> Leads:
        """As if the pair's errors were independent."""
        return jnp.where(self.is_sum[:, None], jnp.hypot(*self._terms(values)), values)

    def _terms(self, values: Leads) -> list[Leads]:
        return [self.weights[:, k, None] * values[self.pair[k]] for k in (0, 1)]


def find(
    signals: Leads, baseline: Leads, scale: Float[Array, " leads"]
) -> tuple[Sums | None, Leads]:
    """The sums, and the baselines with theirs made to match."""
    if not 3 <= len(signals) <= MOST_LEADS:
        return None, baseline
    signals = signals[:, :: math.ceil(signals.shape[1] / MOST_SAMPLES)]
    valid = jnp.isfinite(signals)
    present, signals = valid.astype(signals.dtype), jnp.where(valid, signals, 0)
    means = signals.sum(-1, keepdims=True) / nonzero(present.sum(-1, keepdims=True))
    centred = lax.stop_gradient(present * (signals - means) / nonzero(scale)[:, None])
    sums = _best_pair(centred @ centred.T / nonzero(present.sum(-1).max()), nonzero(scale))
    return sums, means + sums.of(baseline - means)


def _best_pair(C: Float[Array, "leads leads"], scale: Float[Array, " leads"]) -> Sums:
    """Least squares of each lead c on each pair (a, b). A gap in just one of them is a misfit."""
    a, b, c = jnp.indices((len(C),) * 3, sparse=True)
    aa, bb, cc = (C.diagonal().reshape(index.shape) for index in (a, b, c))
    ab, ac, bc = C[:, :, None], C[:, None], C[None]
    determinant = aa * bb - ab**2
    alpha = (ac * bb - bc * ab) / nonzero(determinant)
    beta = (bc * aa - ac * ab) / nonzero(determinant)
    allowed = jnp.minimum(OF_OWN, OF_LARGEST * jnp.maximum(jnp.maximum(alpha**2, beta**2), 1))
    is_sum = (cc - alpha * ac - beta * bc < allowed) & (determinant > LEAST_ANGLE * aa * bb)
    is_sum &= (a < b) & (c != a) & (c != b) & (cc > 10 * OF_OWN)
    # Of the pairs with the most sums, the one whose errors grow least in them.
    growth = jnp.sum((alpha**2 * aa + beta**2 * bb) / nonzero(cc), -1, where=is_sum)
    best = jnp.unravel_index((is_sum.sum(-1) + 1 / (2 + growth)).argmax(), C.shape)
    pair = jnp.stack(best)
    weights = jnp.stack([alpha[best], beta[best]], -1) * scale[:, None] / scale[pair]
    return Sums(is_sum[best], pair, weights)
