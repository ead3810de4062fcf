"""Sampling rates: from a column of rounded times, and as samples in a common frame."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Float

UNKNOWN = "its sampling rate is unknown; give it with --fs (fs= in Python)"


def from_times(seconds: Float[np.ndarray, " n"], resolution: float) -> float:
    """The simplest rate that explains times which were rounded to `resolution`."""
    index = np.flatnonzero(np.isfinite(seconds))
    times = seconds[index] - seconds[index[:1]]
    if index.size < 2 or times[-1] <= 0:
        raise ValueError(f"its times do not increase, so {UNKNOWN}")
    step = times[-1] / (index[-1] - index[0])
    steps = np.diff(times) / np.diff(index)
    odd = np.abs(steps - np.median(steps)) > 0.5 * step
    drift = np.abs(times - step * (index - index[0]))
    # Rounding makes many steps odd or none. A few odd ones are rows that were lost or repeated.
    rare = 0 < odd.mean() < 0.01 and resolution < 10 * step
    if rare or drift.max() > max(1.01 * resolution, 0.3 * step):
        worst = np.abs(steps - step).argmax()
        raise ValueError(
            f"its times are uneven: {steps[worst]:.6g} s pass after sample {index[worst] + 1}, "
            f"where {step:.6g} s is usual. Fill gaps with empty cells, or ignore times with --fs"
        )
    doubt = max(min(resolution, 2 * drift.max()), drift.max(), 1e-12) / times[-1] + 1e-9
    rates = (round(1 / step, digits) for digits in range(10))
    return float(next((rate for rate in rates if abs(rate * step - 1) <= doubt), 1 / step))


def resolution_of(values: Float[np.ndarray, " n"]) -> float:
    """The last decimal place that any of the values uses."""
    values = values[np.isfinite(values)]
    noise = 4 * np.spacing(np.abs(values).max(initial=1))
    digits = (k for k in range(10) if np.all(np.abs(np.round(values, k) - values) <= noise))
    return max(10.0 ** -next(digits, 10), noise)


def frames(rates: Sequence[float]) -> tuple[float, list[int]]:
    """The frame rate, and how many samples each channel has in a frame."""
    ratios = [Fraction(rate / min(rates)).limit_denominator(1000) for rate in rates]
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    return min(rates) / common, [int(ratio * common) for ratio in ratios]
