"""`detect_peaks`: the R peaks of one lead."""

import numpy as np
from jaxtyping import ArrayLike, Int

from ecgjax import learned
from ecgjax.api import arguments, jobs
from ecgjax.api.arguments import HUMAN_HEART_RATE, Options
from ecgjax.api.marks import peaks_of
from ecgjax.conditioning.grid import shared_rate
from ecgjax.execution.arrays import is_traced, to_numpy
from ecgjax.execution.callers import public
from ecgjax.execution.tiles import tiled
from ecgjax.pipeline import observing


@public
def detect_peaks(
    signal: ArrayLike,
    fs: float,
    *,
    detector: str = "learned",
    heart_rate: tuple[float, float] = HUMAN_HEART_RATE,
) -> Int[np.ndarray, " beats"]:
    """Find the R peaks of one lead.

    The length of the result depends on the data, so this function cannot be traced. Under `jit`,
    or for a batch, use `analyze(...).peaks`.

    Args:
        signal: One lead as it was recorded, in any unit. NaN marks a missing sample.
        fs: The sampling rate in Hz.
        detector: "learned" or "length-transform".
        heart_rate: The lowest and the highest heart rate to expect, in beats per minute. Pass
            `(400, 800)` for a mouse.

    Returns:
        The ascending sample indices of the peaks, as a NumPy array.

    Examples:
        >>> import ecgjax
        >>> clean = ecgjax.evaluation.synthetic_ecg(0, 128, 30, count=4).signal
        >>> peaks = ecgjax.detect_peaks(clean[0], 128)
        >>> bool(20 < len(peaks) < 60)
        True
    """
    if is_traced(signal):
        raise TypeError("detect_peaks has no fixed shape; under jit, use analyze(...).peaks")
    if np.ndim(signal) != 1:
        raise ValueError(
            f"detect_peaks takes one lead, not shape {np.shape(signal)}; use analyze(...).peaks"
        )
    options: Options = {"detector": detector, "heart_rate": heart_rate}
    arguments.check_options(fs, None, options)
    signal = arguments.as_numbers(signal)
    layout, grid = jobs.layout_of(signal.shape, shared_rate(float(fs)), options)
    beats = tiled(observing.find_peaks, observing.load(grid))(
        jobs.rows_of(signal, layout, jobs.offsets_of(signal, layout))[0],
        networks=learned.weights("detector")["detector"],
        grid=grid,
        detector=detector,
    )
    peaks = np.asarray(to_numpy(peaks_of(layout, beats)), dtype=np.int64)
    return peaks[peaks >= 0]
