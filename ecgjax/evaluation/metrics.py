"""Waveform metrics, which compare a denoised signal with the clean one and give one score for it.

Samples that are NaN or zero padding in the clean signal are not scored, and their gradient is zero.
If the output is not finite at any other sample, it gets the worst possible score. That score is
never NaN, because pandas would skip a NaN when it averages the scores.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ecgjax.evaluation.samples import centred, is_recorded, masked, quotient, root
from ecgjax.execution.callers import library_settings

Signals = Float[Array | np.ndarray, "*batch n"]
Scores = Float[Array, "*batch"]


@library_settings()
@jax.jit
def snr_improvement(clean: Signals, noisy: Signals, denoised: Signals) -> Scores:
    """Return how much denoising raised the signal-to-noise ratio (SNR), in dB.

    The improvement is 10 log₁₀(Σ(noisy − clean)² / Σ(denoised − clean)²).

    Args:
        clean: The reference signals, of shape `(..., samples)`. Samples that are NaN, or zero
            padding at the ends, are not scored.
        noisy: The method's input, with the shape and the unit of `clean`. Samples that are NaN
            here are not scored either, since the method did not receive them.
        denoised: The output to score, with the shape and the unit of `clean`.

    Returns:
        The improvement of each signal in dB, of shape `(...)`. It is −∞ if `denoised` is NaN or
        infinite at a scored sample, and NaN if `clean` has no sample to score.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> noisy, denoised = clean + 0.2, clean + 0.02  # a tenth of the error remains
        >>> round(float(evaluation.snr_improvement(clean, noisy, denoised)[0]), 1)
        20.0
    """

    def decibels(x: Array) -> Array:
        energy = _energy(x)
        return jnp.where(energy > 0, 10 * jnp.log10(jnp.where(energy > 0, energy, 1)), -jnp.inf)

    counted = is_recorded(clean) & jnp.isfinite(noisy)
    before = decibels(masked(noisy, counted) - masked(clean, counted))
    return _scored(lambda x, y: before - decibels(y - x), clean, denoised, counted, -jnp.inf)


@library_settings()
@jax.jit
def prd(clean: Signals, denoised: Signals) -> Scores:
    """Return the percentage root-mean-square difference (PRD), as a ratio and not in per cent.

    The PRD is √(Σ(clean − denoised)² / Σ clean²). Lower is better.

    Args:
        clean: The reference signals, of shape `(..., samples)`. Samples that are NaN, or zero
            padding at the ends, are not scored.
        denoised: The output to score, with the shape and the unit of `clean`.

    Returns:
        The PRD of each signal, of shape `(...)`. It is infinite if `denoised` is NaN or infinite at
        a scored sample, and NaN if `clean` has no sample to score.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> round(float(evaluation.prd(clean, 0.9 * clean)[0]), 2)
        0.1
    """
    return _scored(_prd, clean, denoised, is_recorded(clean), jnp.inf)


@library_settings()
@jax.jit
def correlation(clean: Signals, denoised: Signals) -> Scores:
    """Return Pearson's correlation coefficient between the clean and the denoised signal.

    The coefficient of a flat output is defined as zero.

    Args:
        clean: The reference signals, of shape `(..., samples)`. Samples that are NaN, or zero
            padding at the ends, are not scored.
        denoised: The output to score, with the shape and the unit of `clean`.

    Returns:
        The coefficient of each signal, of shape `(...)`. It is −1 if `denoised` is NaN or infinite
        at a scored sample, and NaN if `clean` has no sample to score.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> round(float(evaluation.correlation(clean, 2 * clean + 1)[0]), 2)
        1.0
    """
    counted = is_recorded(clean)

    def pearson(x: Array, y: Array) -> Array:
        x, y = centred(x, counted), centred(y, counted)
        return quotient((x * y).sum(-1), root(_energy(x)) * root(_energy(y)))

    return _scored(pearson, clean, denoised, counted, -1)


@library_settings()
@jax.jit(static_argnames="fs")
def msewprd(clean: Signals, denoised: Signals, fs: float) -> Scores:
    """Return the multiscale entropy-based weighted PRD (MSEWPRD). Lower is better.

    The score is a weighted sum of the PRDs of the wavelet bands. A band's weight is −p ln p. Here p
    is the band's mean squared coefficient in the clean signal, divided by the sum of those of all
    bands. The wavelet is the biorthogonal 9/7 wavelet, with four levels at 128 Hz and one more for
    each doubling of the sampling rate.

    The wavelet, the levels and the natural logarithm are ecgjax's own choices. So only the ranking
    of methods can be compared with published results.

    Args:
        clean: The reference signals, of shape `(..., samples)`. Samples that are NaN, or zero
            padding at the ends, are not scored.
        denoised: The output to score, with the shape and the unit of `clean`.
        fs: The sampling rate in Hz. It is static under `jit`.

    Returns:
        The score of each signal, of shape `(...)`. It is infinite if `denoised` is NaN or infinite
        at a scored sample, and NaN if `clean` has no sample to score.

    References:
        Manikandan and Dandapat (2008). The definition here follows a secondary source.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> close, far = (evaluation.msewprd(clean, gain * clean, 128) for gain in (0.9, 0.5))
        >>> bool((close < far).all())
        True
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
    """Apply `score` to the two signals, with zeros in place of the samples outside `counted`.

    The result is `worst` if `denoised` is not finite at a counted sample. It is NaN if `clean` has
    no counted sample other than zero.
    """
    valid = counted & jnp.isfinite(denoised)
    x, y = masked(clean, valid), masked(denoised, valid)
    scores = jnp.where((valid == counted).all(-1), score(x, y), worst)
    return jnp.where((counted & (clean != 0)).any(-1), scores, jnp.nan)


def _energy(x: Array) -> Array:
    return jnp.square(x).sum(-1)


def _prd(clean: Array, denoised: Array) -> Array:
    return root(quotient(_energy(clean - denoised), _energy(clean)))


def _wavelet_bands(x: Array, levels: int) -> list[Array]:
    """Return the detail coefficients from the finest level on, and then the approximation."""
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
