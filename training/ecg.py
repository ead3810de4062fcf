"""A clip of ECG without added noise, and what is known about its beats."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from training.waves import Wave


@dataclass
class Ecg:
    fs: float
    clean: Wave  # with a standard deviation of one
    wander: Wave  # the recording's own, below 0.5 Hz; NaN after its end
    beats: Float[np.ndarray, " beats"]  # in fractional samples
    ectopic: Bool[np.ndarray, " beats"]
    cut_out: Float[np.ndarray, " cut"] = field(default_factory=lambda: np.zeros(0))  # beats removed
    wave: str = ""  # "atrial", "p" or "ventricular", if it has such waves outside its beats
    where: Bool[np.ndarray, " n"] | None = None  # the samples that have those waves
    smallest: float = 1.0  # the height of its smallest kind of beat over that of its tallest

    def keep_beats(self, kept: Bool[np.ndarray, " beats"]) -> None:
        self.beats, self.ectopic = self.beats[kept], self.ectopic[kept]

    @property
    def height(self) -> float:
        return float(np.ptp(self.clean))
