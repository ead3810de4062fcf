"""Plain filters to compare a method with. `sweep` takes them by name."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ecgjax.conditioning.baseline import condition
from ecgjax.conditioning.grid import Grid
from ecgjax.evaluation.samples import is_recorded
from ecgjax.execution.callers import own_settings
from ecgjax.windows import Windows

LOWEST_HERTZ, HIGHEST_HERTZ = 0.5, 40
WAVELET, LEVELS = "sym5", 4

Signals = Float[np.ndarray, "*batch n"]


@own_settings()
def highpass(signals: Float[ArrayLike, "*batch n"], fs: float) -> Signals:
    """Remove the baseline as the built-in methods do before they filter.

    It has the response of a fourth-order Butterworth filter at 0.5 Hz, run forward and backward.

    Args:
        signals: Any batch, with time last. Missing samples and zero padding stay as they are.
        fs: The sampling rate in Hz.

    Returns:
        A NumPy array in the same shape and units.
    """
    signals, recorded = np.asarray(signals), np.asarray(is_recorded(signals))
    windows = Windows(signals.shape[-1], fs)
    rows = windows.cut(np.where(recorded, signals, np.nan))  # type: ignore[arg-type]
    wander = _baselines(rows.reshape(-1, windows.length), Grid(windows.length, fs))
    return np.where(recorded, signals - windows.join(wander.reshape(rows.shape)), signals)


def bandpass(signals: Float[ArrayLike, "*batch n"], fs: float) -> Signals:
    """Keep 0.5 to 40 Hz, by a second-order Butterworth filter that runs forward and backward.

    Args:
        signals: Any batch, with time last. Missing samples and zero padding stay as they are.
        fs: The sampling rate in Hz. Up to 80 Hz, only the lower edge applies.

    Returns:
        A NumPy array in the same shape and units.
    """
    highest = HIGHEST_HERTZ if fs > 2 * HIGHEST_HERTZ else None
    return _across_gaps(lambda x: butterworth(x, fs, highest), signals)


def wavelet(signals: Float[ArrayLike, "*batch n"], fs: float) -> Signals:
    """Remove what lies below 0.5 Hz, and shrink the wavelet coefficients of the rest.

    Each of four levels of `sym5` gets the soft threshold that minimises Stein's unbiased risk
    estimate. The noise's deviation is estimated from the finest level.

    Args:
        signals: Any batch, with time last. Missing samples and zero padding stay as they are.
        fs: The sampling rate in Hz.

    Returns:
        A NumPy array in the same shape and units.
    """
    return _across_gaps(lambda x: _shrunk(butterworth(x, fs)), signals)


BASELINES = {"highpass": highpass, "bandpass": bandpass, "wavelet": wavelet}


def butterworth(signals: Signals, fs: float, highest: float | None = None) -> Signals:
    """From 0.5 Hz, of second order, forward and backward."""
    from scipy import signal

    band = (LOWEST_HERTZ, "highpass") if highest is None else ([LOWEST_HERTZ, highest], "bandpass")
    sections = signal.butter(2, *band, fs=fs, output="sos")
    padding = min(int(3 * fs), signals.shape[-1] - 1)
    return signal.sosfiltfilt(sections, signals, padtype="even", padlen=padding)


@functools.partial(jax.jit, static_argnames="grid")
def _baselines(rows: Float[Array, "rows n"], grid: Grid) -> Float[Array, "rows n"]:
    return jax.vmap(lambda row: condition(row, grid, cutoff=LOWEST_HERTZ).baseline)(rows)


def _shrunk(signals: Signals) -> Signals:
    import pywt

    coarse, *details = pywt.wavedec(signals, WAVELET, level=LEVELS)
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


def _across_gaps(function: Callable[[Signals], Signals], signals: ArrayLike) -> Signals:
    """A signal with padding or gaps is filtered without the former, and with the latter bridged."""
    signals, recorded = np.asarray(signals), np.asarray(is_recorded(signals))
    output, whole = signals.astype(float), recorded.all(-1)
    if whole.any():
        output[whole] = function(output[whole])
    for row in map(tuple, np.argwhere(~whole & recorded.any(-1))):
        time = np.flatnonzero(recorded[row])
        bridged = np.interp(np.arange(time[0], time[-1] + 1), time, output[row][time])
        output[row][time] = function(bridged)[time - time[0]]
    return output
