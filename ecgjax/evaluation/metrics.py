"""How close a denoised signal is to the clean one. Each gives one number per signal."""

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from jaxtyping import Array, ArrayLike, Float

from ecgjax.execution.callers import own_settings

Signals = Float[Array | np.ndarray, "*batch n"]


def _energy(x: ArrayLike) -> Array:
    return jnp.nansum(jnp.square(x), -1)


@own_settings()
@jax.jit
def snr_improvement(clean: Signals, noisy: Signals, denoised: Signals) -> Float[Array, "*batch"]:
    """10 log₁₀(Σ(noisy − clean)² / Σ(denoised − clean)²), in dB."""
    return 10 * jnp.log10(_energy(noisy - clean) / _energy(denoised - clean))


@own_settings()
@jax.jit
def prd(clean: Signals, denoised: Signals) -> Float[Array, "*batch"]:
    """√(Σ(clean − denoised)² / Σ clean²), as a ratio and not in per cent."""
    return jnp.sqrt(_energy(clean - denoised) / _energy(clean))


@own_settings()
@jax.jit
def correlation(clean: Signals, denoised: Signals) -> Float[Array, "*batch"]:
    """Pearson's coefficient."""
    both = jnp.where(jnp.isnan(clean + denoised), jnp.nan, 1)
    x, y = (s * both - jnp.nanmean(s * both, -1, keepdims=True) for s in (clean, denoised))
    return jnp.nansum(x * y, -1) / jnp.sqrt(_energy(x) * _energy(y))


@own_settings()
@jax.jit(static_argnames="fs")
def msewprd(clean: Signals, denoised: Signals, fs: float) -> Float[Array, "*batch"]:
    """The PRD of each wavelet band, weighted by −p ln p of the band's share p of the clean power.

    After Manikandan and Dandapat (2008). The wavelet is the 9/7 one, with four levels at 128 Hz
    and one more for each doubling of the rate.
    """
    error = clean - denoised
    bands = _wavelet_bands(
        jnp.where(jnp.isnan(error), 0, jnp.stack([clean, error])),
        levels=max(4 + round(np.log2(fs / 128)), 1),
    )
    power, error = jnp.stack([jnp.mean(band**2, -1) for band in bands], -1)
    return (
        jax.scipy.special.entr(power / power.sum(-1, keepdims=True)) * (error / power) ** 0.5
    ).sum(-1)


def _wavelet_bands(x: Array, levels: int) -> list[Array]:
    wavelet, bands = pywt.Wavelet("bior4.4"), []
    taps = wavelet.dec_len
    for _ in range(levels):
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(taps - 1, taps - 1)], "symmetric")
        count = (x.shape[-1] + taps - 1) // 2
        lags = jnp.stack([padded[..., taps - k :: 2][..., :count] for k in range(taps)], -1)
        x, detail = ((lags * np.array(h)).sum(-1) for h in (wavelet.dec_lo, wavelet.dec_hi))
        bands.append(detail)
    return [*bands, x]
