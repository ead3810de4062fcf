"""What the data allowed, signal by signal."""

from enum import IntEnum

import numpy as np
from jaxtyping import Array, Int


class SignalWarning(UserWarning):
    """Some signal's status is not OK."""


class Status(IntEnum):
    OK = 0
    PARTLY_BEATLESS = 1
    NO_BEATS = 2
    FLAT = 3
    MISSING = 4

    @property
    def message(self) -> str:
        return (
            "denoised",
            "has a stretch without its usual beats, where no beat model was used",
            "has fewer than four usable beats, and was filtered without a beat model; "
            "a heart faster than 270 a minute needs the option heart_rate",
            "is flat",
            "has no finite sample",
        )[self]


def over_windows(
    codes: Int[Array | np.ndarray, "hearts windows leads"],
) -> Int[Array, "hearts leads"]:
    if codes.shape[1] == 1:
        return codes[:, 0]  # type: ignore[return-value]
    best = codes.min(1)
    beatless = ((codes != Status.OK.value) & (codes != Status.MISSING.value)).any(1)
    return best + ((best == Status.OK.value) & beatless)  # PARTLY_BEATLESS follows OK
