"""What the denoiser's loss compares its output with, for one training clip.

The error is the denoised signal minus the clean one. A projection is a vector whose dot product
with the error is the share of some waveform that the output has lost. There are projections for:

- each QRS complex;
- a wave, which here means atrial fibrillation or flutter ("atrial"), P waves without a QRS ("p"),
  or ventricular fibrillation or flutter ("ventricular");
- a small feature, which is a detail such as T-wave alternans that was added to the clean ECG.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage, special

from training.clips import Clip
from training.waves import Wave, filtered, qrs_heights

# The weight of the squared error around an ectopic beat, and where a beat was removed to make a
# pause or a block. Other samples have a weight of one.
ABNORMAL_WEIGHT = 5
ECTOPIC_QRS_WEIGHT = 2  # the factor on the penalty for a shrunken QRS, if the beat is ectopic
QRS_SECONDS = 0.09  # samples farther than this from every beat count as between beats
BEATS_PER_SECOND = 2.2  # slots per second of a clip; beats beyond the last slot get no QRS penalty
PART_SECONDS = 5  # a clip is split into parts this long, each with its own penalty for a lost wave
# A small feature is ignored if it has less energy than the ECG has on average in this many seconds.
MIN_FEATURE_ENERGY = 1e-3
# A small feature's penalty is halved at this ratio of its energy to the noise's.
HALF_WEIGHT_SNR = 5
BANDS = {"atrial": (3, 11), "p": (2, 14), "ventricular": (2, 12)}  # each wave's band, in Hz


class Targets(NamedTuple):
    """The clean signal, and the weights and projections for one clip's loss."""

    clean: Wave
    snr: float  # the noisy clip's SNR, in dB
    emphasis: Wave  # the weight of each sample's squared error
    qrs_height: float  # the typical peak-to-peak height of a QRS
    between_beats: Wave  # one where the sample is valid and outside every QRS
    around_beats: Int[np.ndarray, "slots width"]  # the indices of the samples around each beat
    is_beat: Float[np.ndarray, " slots"]  # one for a slot that holds a beat, and zero for padding
    beat_weight: Float[np.ndarray, " slots"]  # the weight of each beat's QRS penalty
    qrs: Float[np.ndarray, "slots width"]  # each QRS's projection, on the samples `around_beats`
    wave: Wave  # the wave's projections, one for each part of the clip, joined end to end
    penalty: Float[np.ndarray, " parts"]  # dB added to the loss for erasing the wave in each part
    feature: Wave  # the small feature's projection
    feature_penalty: float  # dB added to the loss for erasing the small feature
    overshoot: float  # the share above the feature's true size up to which a larger one is rewarded


def targets_of(clip: Clip, penalty: dict[str, float], overshoot: float) -> Targets:
    """Return a clip's targets.

    `penalty` gives the dB that are added to the loss for erasing each wave, by its name, and for
    erasing the small feature, under "feature".
    """
    ecg, fs = clip.ecg, clip.ecg.fs
    emphasis = np.ones(ecg.clean.size, np.float32)
    for beat in (*ecg.beats[ecg.ectopic], *ecg.cut_out):
        emphasis[max(int(beat - 0.15 * fs), 0) : int(beat + 0.3 * fs)] = ABNORMAL_WEIGHT
    projections = *_beats(clip), *_waves(clip, penalty), *_feature(clip, penalty.get("feature", 0))
    return Targets(
        ecg.clean,
        clip.snr,
        emphasis,
        _qrs_height(clip),
        _between_beats(clip),
        *projections,
        overshoot,
    )


def _beats(clip: Clip) -> tuple[np.ndarray, ...]:
    """Return the fields `around_beats`, `is_beat`, `beat_weight` and `qrs` of `Targets`."""
    ecg, fs = clip.ecg, clip.ecg.fs
    slots = int(BEATS_PER_SECOND * ecg.clean.size / fs)
    beats = np.r_[ecg.beats, np.zeros(slots)][:slots].astype(np.int32)
    offsets = np.arange(round(-0.11 * fs), round(0.16 * fs), dtype=np.int32)
    where = np.clip(beats[:, None] + offsets, 0, ecg.clean.size - 1)
    inside = np.abs(offsets) < 0.06 * fs
    shapes = _detrended(ecg.clean[where], inside) * (beats > 0)[:, None]
    qrs = -shapes / ((shapes**2).sum(-1, keepdims=True) + 0.01 * inside.sum())
    weight = np.r_[np.where(ecg.ectopic, ECTOPIC_QRS_WEIGHT, 1), np.zeros(slots)][:slots]
    # Lower the penalty in noise stronger than the ECG, where no method can tell a beat's height.
    weight *= np.interp(clip.snr, [-7, 3], [0.06, 1])
    return where, np.float32(beats > 0), np.float32(weight), np.float32(qrs)


def _qrs_height(clip: Clip) -> float:
    """Return the median QRS height, but at least 0.4 of the ECG's peak-to-peak amplitude."""
    ecg = clip.ecg
    if not ecg.beats.size:
        return ecg.height + 1e-3
    heights = qrs_heights(ecg.clean, ecg.beats, ecg.fs)
    return max(float(np.median(heights)), 0.4 * ecg.height) + 1e-3


def _between_beats(clip: Clip) -> Wave:
    between, half_width = np.isfinite(clip.noisy), round(QRS_SECONDS * clip.ecg.fs)
    for beat in clip.ecg.beats.astype(int):
        between[max(beat - half_width, 0) : beat + half_width] = False
    return np.float32(between)


def _detrended(rows: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Remove each row's linear trend over the columns `inside`, and zero the other columns."""
    ramp = (np.arange(inside.size) - np.flatnonzero(inside).mean()) * inside
    rows = (rows - (rows @ inside / inside.sum())[:, None]) * inside
    return rows - np.outer(rows @ ramp / (ramp @ ramp), ramp)


def _waves(clip: Clip, penalty: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields `wave` and `penalty` of `Targets`, which are zero without a wave."""
    ecg, fs = clip.ecg, clip.ecg.fs
    parts = round(ecg.clean.size / fs / PART_SECONDS)
    if not ecg.wave:
        return np.zeros_like(ecg.clean), np.zeros(parts, np.float32)
    low, high = BANDS[ecg.wave]
    own, noise = filtered(np.stack([ecg.clean, clip.noise]), fs, low, high)
    where = ecg.where & np.isfinite(clip.noisy)
    if ecg.wave == "atrial":
        own, between = beat_to_beat_variation(own, ecg.beats, fs)
        where &= between
    elif ecg.wave == "p":
        for beat in ecg.beats:
            where[max(int(beat - 0.12 * fs), 0) : int(beat + 0.12 * fs)] = False
    projection = filtered(own * where, fs, low, high).reshape(parts, -1)
    own, noise, where = (x.reshape(parts, -1) for x in (own, noise, where))
    energy, count = (own**2 * where).sum(-1), where.sum(-1)
    # Lower the penalty for a wave far below the noise in its band, which is unreadable even if
    # kept.
    visible = energy / (energy + 0.12 * count * np.mean(noise**2, -1) + 1e-3 * count + 1e-9)
    share = np.sqrt(count / max(count.max(), 1)) / max((count > 0).sum(), 1)
    return np.float32(-projection / (energy[:, None] + 1e-3)).ravel(), np.float32(
        penalty[ecg.wave] * visible * share
    )


def _feature(clip: Clip, penalty: float) -> tuple[Wave, float]:
    """Return the small feature's projection, and the penalty for erasing it.

    The penalty is scaled by the feature's SNR, against the noise at its times and in its band.
    """
    feature = clip.feature * np.isfinite(clip.noisy)
    energy = feature @ feature
    if energy < MIN_FEATURE_ENERGY * clip.ecg.fs:
        return 0 * feature, 0.0
    shape = np.abs(fft.rfft(feature))
    alike = fft.irfft(fft.rfft(clip.noise) * shape, feature.size) ** 2 / energy
    near = ndimage.uniform_filter1d(feature**2, int(2 * clip.ecg.fs))
    # Raise the penalty with the feature's mean frequency: a sharp feature shares its band with more
    # noise, so the network would otherwise remove it. Fade the penalty out where the noise is as
    # strong as the ECG, since nobody measures small features there.
    hertz = fft.rfftfreq(feature.size, 1 / clip.ecg.fs) @ shape**2 / (shape @ shape)
    penalty *= np.clip(hertz / 4.5, 1, 2.6) * special.expit((clip.snr - 2.5) / 1.2)
    noise = (near @ alike) / near.sum()
    return -feature / energy, penalty * energy / (energy + HALF_WEIGHT_SNR * noise)


def beat_to_beat_variation(wave: Wave, beats: np.ndarray, fs: float) -> tuple[Wave, np.ndarray]:
    """Return `wave` minus its mean over the beats, and a mask of where that was computed.

    It is computed between each T wave and the next QRS, and is zero elsewhere. This isolates atrial
    waves that are not locked to the QRS.
    """
    beats, differing, between = np.round(beats).astype(int), 0 * wave, np.zeros(wave.size, bool)
    index = beats[1:, None] + np.arange(round(-0.6 * fs), round(-0.09 * fs))
    clear = index > beats[:-1, None] + 0.3 * fs
    rows = wave.take(index, mode="clip") * clear
    differing[index[clear]] = (rows - rows.sum(0) / (clear.sum(0) + 0.3))[clear]
    between[index[clear]] = True
    return differing, between
