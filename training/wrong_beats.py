"""Finding the wrong beats in a denoised training clip, which `quality` learns to flag.

A wrong beat is a true beat that the denoiser has erased or the detector has missed, or a detected
beat that does not exist and at which the output has a large error (an invented beat).
"""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from training.clips import Clip
from training.waves import Wave, filtered, qrs_heights

QRS_HERTZ = 40  # the cut-off of the low-pass that is applied before QRS heights are measured
SAME_BEAT_SECONDS = 0.15  # a detection this close to a true beat has found that beat
MIN_KEPT = 0.6  # a QRS counts as erased if the output keeps less than this share of its height
# A false detection counts as invented if the error there exceeds this share of the median QRS
# height.
MIN_INVENTED = 0.4
REACH_SECONDS = 0.15  # samples this close to a wrong beat are labelled as wrong
END_SECONDS = 0.3  # beats this close to a clip's end are ignored, since they may have no label


def around(
    times: Float[np.ndarray, " times"], clip: Clip, denoised: Wave, detected: Int[np.ndarray, " k"]
) -> Bool[np.ndarray, " times"]:
    """Return whether each of `times`, in samples, is within `REACH_SECONDS` of a wrong beat."""
    apart = np.abs(times[:, None] - places(clip, denoised, detected))
    return (apart <= REACH_SECONDS * clip.ecg.fs).any(-1)


def places(
    clip: Clip, denoised: Wave, detected: Int[np.ndarray, " k"]
) -> Float[np.ndarray, " wrong"]:
    """Return the positions of the wrong beats, in samples, given the detected R peaks.

    Beats at a gap or an end are left out. A missed beat counts only if it is more than a third as
    tall as the median QRS.
    """
    ecg, fs = clip.ecg, clip.ecg.fs
    if not ecg.beats.size or ecg.wave == "ventricular":
        return np.zeros(0)

    heights = partial(qrs_heights, fs=fs)

    def is_near(beats: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (np.abs(beats[:, None] - others) <= SAME_BEAT_SECONDS * fs).any(-1)

    # The low-pass removes pacing spikes, whose height is unrelated to that of the beat.
    clean, denoised = filtered(np.stack([ecg.clean, denoised]), fs, 0, QRS_HERTZ)
    true = heights(clean, ecg.beats)
    is_lost = heights(denoised, ecg.beats) < MIN_KEPT * true
    is_lost |= ~is_near(ecg.beats, detected) & (true > np.median(true) / 3)
    extra = detected[~is_near(detected, ecg.beats)]
    is_invented = heights(denoised - clean, extra) > MIN_INVENTED * np.median(true)
    wrong = np.r_[ecg.beats[is_lost], extra[is_invented]]
    inside = np.minimum(wrong, denoised.size - wrong) > END_SECONDS * fs
    return wrong[inside & np.isfinite(heights(clip.noisy, wrong))]
