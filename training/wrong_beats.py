"""Where the denoiser has erased or invented a beat, or the detector has missed one."""

import numpy as np
from jaxtyping import Bool, Float, Int

from training.clips import Clip
from training.waves import Wave, filtered

QRS_SECONDS = 0.06  # to each side of the R peak
QRS_HERTZ = 40
SAME_BEAT_SECONDS = 0.15
LEAST_KEPT = 0.6  # of a QRS's height
LEAST_INVENTED = 0.4  # of the median QRS's height
REACH_SECONDS = 0.15  # to each side of a wrong beat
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

    def heights(signal: Wave, beats: np.ndarray) -> np.ndarray:
        offsets = np.arange(-round(QRS_SECONDS * fs), round(QRS_SECONDS * fs) + 1)
        return np.ptp(signal.take(beats.astype(int)[:, None] + offsets, mode="clip"), axis=-1)

    def is_near(beats: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (np.abs(beats[:, None] - others) <= SAME_BEAT_SECONDS * fs).any(-1)

    # Without pacing spikes, whose height says nothing of the beat's.
    clean, denoised = filtered(np.stack([ecg.clean, denoised]), fs, 0, QRS_HERTZ)
    true = heights(clean, ecg.beats)
    is_lost = heights(denoised, ecg.beats) < LEAST_KEPT * true
    is_lost |= ~is_near(ecg.beats, detected) & (true > np.median(true) / 3)
    extra = detected[~is_near(detected, ecg.beats)]
    is_invented = heights(denoised - clean, extra) > LEAST_INVENTED * np.median(true)
    wrong = np.r_[ecg.beats[is_lost], extra[is_invented]]
    inside = np.minimum(wrong, denoised.size - wrong) > END_SECONDS * fs
    return wrong[inside & np.isfinite(heights(clip.noisy, wrong))]
