"""Conventional filters that serve as baselines for comparison. `sweep` accepts them by name."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.conditioning.baseline import condition
from ecgjax.conditioning.grid import Grid
from ecgjax.evaluation.samples import is_recorded
from ecgjax.execution.callers import library_settings
from ecgjax.windows import Windows

LOWEST_HERTZ, HIGHEST_HERTZ = 0.5, 40  # the edges of the pass band
WAVELET, LEVELS = "sym5", 4

Signals = Float[np.ndarray, "*batch n"]


@library_settings()
def highpass(signals: Float[ArrayLike, "*batch n"], fs: float) -> Signals:
    """Remove baseline wander in the way that the built-in methods do before they filter.

    The frequency response is that of a fourth-order Butterworth high-pass filter at 0.5 Hz, run
    forward and backward. Of the built-in methods, only `bank` uses another cutoff, of 0.25 Hz.

    Args:
        signals: Signals of shape `(..., samples)`, in any unit. Missing samples (NaN) and zero
            padding at the ends are returned unchanged.
        fs: The sampling rate in Hz.

    Returns:
        A NumPy array with the shape and the unit of `signals`.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> filtered = evaluation.highpass(clean + 5, 128)  # with an offset of 5 mV
        >>> filtered.shape, bool(abs(filtered.mean()) < 0.1)
        ((4, 3840), True)
    """
    signals, recorded = np.asarray(signals), np.asarray(is_recorded(signals))
    windows = Windows(signals.shape[-1], fs)
    rows = windows.cut(np.where(recorded, signals, np.nan))  # type: ignore[arg-type]
    wander = _baseline_wander(rows.reshape(-1, windows.length), Grid(windows.length, fs))
    return np.where(recorded, signals - windows.join(wander.reshape(rows.shape)), signals)


def bandpass(signals: Float[ArrayLike, "*batch n"], fs: float) -> Signals:
    """Keep 0.5 to 40 Hz, with a second-order Butterworth filter run forward and backward.

    Args:
        signals: Signals of shape `(..., samples)`, in any unit. Missing samples (NaN) and zero
            padding at the ends are returned unchanged.
        fs: The sampling rate in Hz. At 80 Hz or less, only the 0.5 Hz cutoff applies.

    Returns:
        A NumPy array with the shape and the unit of `signals`.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> evaluation.bandpass(clean, 128).shape
        (4, 3840)
    """
    highest = HIGHEST_HERTZ if fs > 2 * HIGHEST_HERTZ else None
    return _filter_with_gaps(lambda x: butterworth(x, fs, highest), signals)


def wavelet(signals: Float[ArrayLike, "*batch n"], fs: float) -> Signals:
    """Denoise by wavelet shrinkage, after a Butterworth high-pass filter at 0.5 Hz.

    The signal is decomposed into four levels of the `sym5` wavelet. The detail coefficients of each
    level get the soft threshold that minimises Stein's unbiased risk estimate (SURE). The standard
    deviation of the noise is estimated from the finest level.

    Args:
        signals: Signals of shape `(..., samples)`, in any unit. Missing samples (NaN) and zero
            padding at the ends are returned unchanged.
        fs: The sampling rate in Hz.

    Returns:
        A NumPy array with the shape and the unit of `signals`.

    Examples:
        >>> from ecgjax import evaluation
        >>> clean = evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> evaluation.wavelet(clean, 128).shape
        (4, 3840)
    """
    return _filter_with_gaps(lambda x: _wavelet_shrinkage(butterworth(x, fs)), signals)


BASELINES = {"highpass": highpass, "bandpass": bandpass, "wavelet": wavelet}


def butterworth(signals: Signals, fs: float, highest: float | None = None) -> Signals:
    """Apply a second-order Butterworth filter forward and backward.

    The pass band starts at 0.5 Hz. It ends at `highest` Hz, or has no upper edge if that is None.
    """
    from scipy import signal

    band = (LOWEST_HERTZ, "highpass") if highest is None else ([LOWEST_HERTZ, highest], "bandpass")
    sections = signal.butter(2, *band, fs=fs, output="sos")
    padding = min(int(3 * fs), signals.shape[-1] - 1)
    return signal.sosfiltfilt(sections, signals, padtype="even", padlen=padding)


@functools.partial(jax.jit, static_argnames="grid")
def _baseline_wander(rows: Float[Array, "rows n"], grid: Grid) -> Float[Array, "rows n"]:
    return jax.vmap(lambda row: condition(row, grid, cutoff=LOWEST_HERTZ).baseline)(rows)


def _wavelet_shrinkage(signals: Signals) -> Signals:
    """Soft-threshold each detail level, with the candidate threshold that has the lowest SURE."""
    import pywt

    coarse, *details = pywt.wavedec(signals, WAVELET, level=LEVELS)
    # For Gaussian noise, the median absolute value is 0.6745 standard deviations.
    sigma = np.median(np.abs(details[-1]), axis=-1, keepdims=True) / 0.6745
    thresholds = np.multiply.outer(np.linspace(0, 4.5, 91), sigma)
    for band in details:
        squares = band**2
        risks = [
            (np.minimum(squares, x**2) - 2 * sigma**2 * (squares <= x**2)).sum(-1, keepdims=True)
            for x in thresholds
        ]
        best = np.take_along_axis(thresholds, np.argmin(risks, 0)[None], 0)[0]
        band -= np.clip(band, -best, best)
    return pywt.waverec([coarse, *details], WAVELET)[..., : signals.shape[-1]]


def _filter_with_gaps(function: Callable[[Signals], Signals], signals: ArrayLike) -> Signals:
    """Apply a filter that cannot handle missing samples, and leave those samples unchanged.

    Before the filter runs, padding at the ends is cut off and gaps are interpolated linearly.
    """
    signals, recorded = np.asarray(signals), np.asarray(is_recorded(signals))
    output, complete = signals.astype(float), recorded.all(-1)
    if complete.any():
        output[complete] = function(output[complete])
    for row in map(tuple, np.argwhere(~complete & recorded.any(-1))):
        time = np.flatnonzero(recorded[row])
        bridged = np.interp(np.arange(time[0], time[-1] + 1), time, output[row][time])
        output[row][time] = function(bridged)[time - time[0]]
    return output
