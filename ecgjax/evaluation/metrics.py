"""How close a denoised signal is to the clean one. Each gives one number for each signal.

Samples that the clean signal lacks, as NaN or as zero padding, do not count, and get a gradient of
zero. An output that lacks any other sample gets the worst possible score. That is never NaN, which
the means of pandas would skip.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.evaluation.samples import centred, is_recorded, masked, quotient, root
from ecgjax.execution.callers import own_settings

Signals = Float[Array | np.ndarray, "*batch n"]
Scores = Float[Array, "*batch"]


@own_settings()
@jax.jit
def snr_improvement(clean: Signals, noisy: Signals, denoised: Signals) -> Scores:
    """10 log₁₀(Σ(noisy − clean)² / Σ(denoised − clean)²), in dB.

    Samples that `noisy` lacks do not count either, since the method was not given them.
    """

    def decibels(x: Array) -> Array:
        energy = _energy(x)
        return jnp.where(energy > 0, 10 * jnp.log10(jnp.where(energy > 0, energy, 1)), -jnp.inf)

    counted = is_recorded(clean) & jnp.isfinite(noisy)
    before = decibels(masked(noisy, counted) - masked(clean, counted))
    return _scored(lambda x, y: before - decibels(y - x), clean, denoised, counted, -jnp.inf)


@own_settings()
@jax.jit
def prd(clean: Signals, denoised: Signals) -> Scores:
    """√(Σ(clean − denoised)² / Σ clean²), as a ratio and not in per cent."""
    return _scored(_prd, clean, denoised, is_recorded(clean), jnp.inf)


@own_settings()
@jax.jit
def correlation(clean: Signals, denoised: Signals) -> Scores:
    """Pearson's coefficient. It is zero for a flat output."""
    counted = is_recorded(clean)

    def pearson(x: Array, y: Array) -> Array:
        x, y = centred(x, counted), centred(y, counted)
        return quotient((x * y).sum(-1), root(_energy(x)) * root(_energy(y)))

    return _scored(pearson, clean, denoised, counted, -1)


@own_settings()
@jax.jit(static_argnames="fs")
def msewprd(clean: Signals, denoised: Signals, fs: float) -> Scores:
    """The PRD of each wavelet band, weighted by −p ln p of the band's share p of the clean power.

    After Manikandan and Dandapat (2008). The wavelet is the 9/7 one, with four levels at 128 Hz
    and one more for each doubling of the rate.
    """

    def weighted(x: Array, y: Array) -> Array:
        bands = _wavelet_bands(jnp.stack([x, x - y]), max(4 + round(np.log2(fs / 128)), 1))
        power, error = jnp.stack([jnp.mean(band**2, -1) for band in bands], -1)
        share = quotient(power, power.sum(-1, keepdims=True))
        weight = -share * jnp.log(jnp.where(share > 0, share, 1))
        return (weight * root(quotient(error, power))).sum(-1)

    return _scored(weighted, clean, denoised, is_recorded(clean), jnp.inf)


def _scored(
    score: Callable[[Array, Array], Array],
    clean: Signals,
    denoised: Signals,
    counted: Bool[Array, "*batch n"],
    worst: float,
) -> Scores:
    """`score` of the two with zeros where a sample does not count. NaN without a clean signal."""
    given = counted & jnp.isfinite(denoised)
    x, y = masked(clean, given), masked(denoised, given)
    scores = jnp.where((given == counted).all(-1), score(x, y), worst)
    return jnp.where((counted & (clean != 0)).any(-1), scores, jnp.nan)


def _energy(x: Array) -> Array:
    return jnp.square(x).sum(-1)


def _prd(clean: Array, denoised: Array) -> Array:
    return root(quotient(_energy(clean - denoised), _energy(clean)))


def _wavelet_bands(x: Array, levels: int) -> list[Array]:
    import pywt

    wavelet, bands = pywt.Wavelet("bior4.4"), []
    taps = wavelet.dec_len
    for _ in range(levels):
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(taps - 1, taps - 1)], "symmetric")
        count = (x.shape[-1] + taps - 1) // 2
        lags = jnp.stack([padded[..., taps - k :: 2][..., :count] for k in range(taps)], -1)
        x, detail = ((lags * np.array(h)).sum(-1) for h in (wavelet.dec_lo, wavelet.dec_hi))
        bands.append(detail)
    return [*bands, x]
