"""The status of a signal, which reports problems that depend on the data."""

from enum import IntEnum

import numpy as np
from jaxtyping import Array, Bool, Int

# A record gets `UNSHARED_BEATS` if its leads have different beats in at least this share of its
# windows. In a few windows, noise alone can make them differ.
MIN_UNSHARED = 0.2


class SignalWarning(UserWarning):
    """The warning that is issued outside `jit` if a signal's `Status` is not OK."""


class Status(IntEnum):
    """Whether a signal could be filtered as intended.

    Attributes:
        OK: The signal was filtered with its beat model.
        PARTLY_BEATLESS: Some window had no usable beats, and was filtered as for `NO_BEATS`. Or a
            stretch did not fit a method's one mean beat, and was passed on unfiltered.
        NO_BEATS: Fewer than four beats were found, so no beat model was used. A very fast heart
            needs the option `heart_rate`.
        FLAT: The signal is constant. The output is zero.
        MISSING: The signal has no finite sample. The output is NaN.
        UNSHARED_BEATS: The leads on `lead_axis` have different beats, so their common list of beats
            is wrong for some of them. Call again without `lead_axis`.
    """

    OK = 0
    PARTLY_BEATLESS = 1
    NO_BEATS = 2
    FLAT = 3
    MISSING = 4
    UNSHARED_BEATS = 5

    @property
    def message(self) -> str:
        """The status in words, as the warning gives it."""
        return (
            "denoised",
            "has a stretch without its usual beats, where no beat model was used",
            "has fewer than four usable beats, and was filtered without a beat model; "
            "a heart faster than 270 a minute may need the option heart_rate",
            "is flat",
            "has no finite sample",
            "is among leads that do not share their beats, and so are not of one heart; "
            "leave lead_axis out to treat them apart",
        )[self]


def with_unshared(
    codes: Int[Array, "*rows leads"], leads_differ: Bool[Array, "*rows"]
) -> Int[Array, "*rows leads"]:
    """Set `UNSHARED_BEATS` if the leads have different beats, except in flat or missing leads."""
    applies = leads_differ[..., None] & (codes < Status.FLAT.value)
    return codes + applies * (Status.UNSHARED_BEATS.value - codes)


def over_windows(
    codes: Int[Array | np.ndarray, "records windows leads"],
) -> Int[Array, "records leads"]:
    """Combine the statuses of each signal's windows into one."""
    if codes.shape[1] == 1:
        return codes[:, 0]  # type: ignore[return-value]
    is_unshared = codes == Status.UNSHARED_BEATS.value
    codes = codes * ~is_unshared
    best = codes.min(1)
    beatless = ((codes != Status.OK.value) & (codes != Status.MISSING.value)).any(1)
    code = best + ((best == Status.OK.value) & beatless)  # PARTLY_BEATLESS is OK + 1
    return code + (is_unshared.mean(1) >= MIN_UNSHARED) * (Status.UNSHARED_BEATS.value - code)
