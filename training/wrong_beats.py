"""Where the denoiser has erased or invented a beat, or the detector has missed one."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from training.clips import Clip
from training.waves import Wave, filtered, qrs_heights

QRS_HERTZ = 40
SAME_BEAT_SECONDS = 0.15
MIN_KEPT = 0.6  # a QRS that keeps less of its height counts as erased
MIN_INVENTED = 0.4  # a false beat counts from this share of the median QRS's height
REACH_SECONDS = 0.15  # samples this close to a wrong beat are labelled as wrong
END_SECONDS = 0.3  # at each end of a clip, where a beat may have no label


def around(
    times: Float[np.ndarray, " times"], clip: Clip, denoised: Wave, detected: Int[np.ndarray, " k"]
) -> Bool[np.ndarray, " times"]:
    """Whether each of these samples is near a wrong beat."""
    apart = np.abs(times[:, None] - places(clip, denoised, detected))
    return (apart <= REACH_SECONDS * clip.ecg.fs).any(-1)


def places(
    clip: Clip, denoised: Wave, detected: Int[np.ndarray, " k"]
) -> Float[np.ndarray, " wrong"]:
    """The wrong beats, in samples."""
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
