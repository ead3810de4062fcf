"""A clip of ECG without added noise, and what is known about its beats."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from training.waves import Wave


@dataclass
class Ecg:
    """A few seconds of one lead, before noise is added, with the labels that training needs."""

    fs: float
    clean: Wave  # the ECG without baseline wander, scaled to a standard deviation near one
    # The recorded baseline wander, below 0.5 Hz, or zeros; NaN where samples are missing.
    wander: Wave
    beats: Float[np.ndarray, " beats"]  # the QRS positions, in fractional samples
    ectopic: Bool[np.ndarray, " beats"]
    # The former positions of the beats that were removed to make a pause or an AV block.
    cut_out: Float[np.ndarray, " cut"] = field(default_factory=lambda: np.zeros(0))
    # Any waves in the clip that belong to no beat: "atrial" for atrial fibrillation or flutter, "p"
    # for P waves without a QRS, "ventricular" for ventricular fibrillation or flutter, or "".
    wave: str = ""
    where: Bool[np.ndarray, " n"] | None = None  # the samples that have those waves
    # If its beats have several shapes, the smallest QRS height over the tallest.
    smallest: float = 1.0

    def keep_beats(self, kept: Bool[np.ndarray, " beats"]) -> None:
        """Drop the labels of the beats where `kept` is false. The signal does not change."""
        self.beats, self.ectopic = self.beats[kept], self.ectopic[kept]

    @property
    def height(self) -> float:
        """The peak-to-peak amplitude of `clean`."""
        return float(np.ptp(self.clean))
