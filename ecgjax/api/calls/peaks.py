"""`detect_peaks`."""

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
    """The sample index of each R peak of one lead. Under jit, use `analyze(...).peaks`."""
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
