"""What the data allowed, signal by signal."""

from enum import IntEnum

import numpy as np
from jaxtyping import Array, Bool, Int

MIN_UNSHARED = 0.2  # of a signal's windows; noise can make the leads of a few seem to differ


class SignalWarning(UserWarning):
    """Some signal's status is not OK."""


class Status(IntEnum):
    OK = 0
    PARTLY_BEATLESS = 1
    NO_BEATS = 2
    FLAT = 3
    MISSING = 4
    UNSHARED_BEATS = 5

    @property
    def message(self) -> str:
        return (
            "denoised",
            "has a stretch without its usual beats, where no beat model was used",
            "has fewer than four usable beats, and was filtered without a beat model; "
            "a heart faster than 270 a minute needs the option heart_rate",
            "is flat",
            "has no finite sample",
            "is among leads that do not share their beats, and so are not of one heart; "
            "leave lead_axis out to treat them apart",
        )[self]


def with_unshared(
    codes: Int[Array, "*rows leads"], leads_differ: Bool[Array, "*rows"]
) -> Int[Array, "*rows leads"]:
    applies = leads_differ[..., None] & (codes < Status.FLAT.value)
    return codes + applies * (Status.UNSHARED_BEATS.value - codes)


def over_windows(
    codes: Int[Array | np.ndarray, "records windows leads"],
) -> Int[Array, "records leads"]:
    if codes.shape[1] == 1:
        return codes[:, 0]  # type: ignore[return-value]
    is_unshared = codes == Status.UNSHARED_BEATS.value
    codes = codes * ~is_unshared
    best = codes.min(1)
    beatless = ((codes != Status.OK.value) & (codes != Status.MISSING.value)).any(1)
    code = best + ((best == Status.OK.value) & beatless)  # PARTLY_BEATLESS follows OK
    return code + (is_unshared.mean(1) >= MIN_UNSHARED) * (Status.UNSHARED_BEATS.value - code)
