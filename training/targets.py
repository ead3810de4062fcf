"""What the denoiser's loss compares its output with.

Besides the clean signal, these are projections: the dot product of one with the error is the share
of a QRS complex, another wave or a small feature that the output has lost.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage, special

from training.clips import Clip
from training.waves import Wave, filtered, qrs_heights

ABNORMAL_WEIGHT = 5  # the weight of the error around a beat that is ectopic or was removed
ECTOPIC_QRS_WEIGHT = 2  # the factor on the penalty for a shrunken QRS, if the beat is ectopic
QRS_SECONDS = 0.09  # the half-width of the QRS region
BEATS_PER_SECOND = 2.2  # the most beats that get a penalty of their own
PART_SECONDS = 5  # the loss of a wave is penalised in each part of this length
MIN_FEATURE_ENERGY = 1e-3  # weaker features are ignored; in seconds at the ECG's power
HALF_WEIGHT_SNR = 5  # the ratio of a feature's energy to its noise's at which it counts half
BANDS = {"atrial": (3, 11), "p": (2, 14), "ventricular": (2, 12)}  # Hz


class Targets(NamedTuple):
    clean: Wave
    snr: float
    emphasis: Wave  # the weight of each sample's squared error
    qrs_height: float
    between_beats: Wave  # one where the sample is valid and outside every QRS
    around_beats: Int[np.ndarray, "slots width"]
    is_beat: Float[np.ndarray, " slots"]
    beat_weight: Float[np.ndarray, " slots"]  # larger for an ectopic beat
    qrs: Float[np.ndarray, "slots width"]  # error · qrs is the share of the QRS that is lost
    wave: Wave  # the same projection for the other waves, in each part
    penalty: Float[np.ndarray, " parts"]
    feature: Wave  # the same projection for the small feature
    feature_penalty: float
    overshoot: float


def targets_of(clip: Clip, penalty: dict[str, float], overshoot: float) -> Targets:
    """`penalty` gives the weight, in dB, of losing a whole wave of each kind."""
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
    ecg, fs = clip.ecg, clip.ecg.fs
    slots = int(BEATS_PER_SECOND * ecg.clean.size / fs)
    beats = np.r_[ecg.beats, np.zeros(slots)][:slots].astype(np.int32)
    offsets = np.arange(round(-0.11 * fs), round(0.16 * fs), dtype=np.int32)
    where = np.clip(beats[:, None] + offsets, 0, ecg.clean.size - 1)
    inside = np.abs(offsets) < 0.06 * fs
    shapes = _detrended(ecg.clean[where], inside) * (beats > 0)[:, None]
    qrs = -shapes / ((shapes**2).sum(-1, keepdims=True) + 0.01 * inside.sum())
    weight = np.r_[np.where(ecg.ectopic, ECTOPIC_QRS_WEIGHT, 1), np.zeros(slots)][:slots]
    # In noise that is stronger than the ECG, the size of a beat is uncertain for any method.
    weight *= np.interp(clip.snr, [-7, 3], [0.06, 1])
    return where, np.float32(beats > 0), np.float32(weight), np.float32(qrs)


def _qrs_height(clip: Clip) -> float:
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
    """Remove each row's linear trend where `inside` holds, and set the rest to zero."""
    ramp = (np.arange(inside.size) - np.flatnonzero(inside).mean()) * inside
    rows = (rows - (rows @ inside / inside.sum())[:, None]) * inside
    return rows - np.outer(rows @ ramp / (ramp @ ramp), ramp)


def _waves(clip: Clip, penalty: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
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
    # A wave far below the noise in its own band cannot be read, whether it is kept or not.
    visible = energy / (energy + 0.12 * count * np.mean(noise**2, -1) + 1e-3 * count + 1e-9)
    share = np.sqrt(count / max(count.max(), 1)) / max((count > 0).sum(), 1)
    return np.float32(-projection / (energy[:, None] + 1e-3)).ravel(), np.float32(
        penalty[ecg.wave] * visible * share
    )


def _feature(clip: Clip, penalty: float) -> tuple[Wave, float]:
    """Weight a feature by its SNR, measured against the noise at its times and in its band."""
    feature = clip.feature * np.isfinite(clip.noisy)
    energy = feature @ feature
    if energy < MIN_FEATURE_ENERGY * clip.ecg.fs:
        return 0 * feature, 0.0
    shape = np.abs(fft.rfft(feature))
    alike = fft.irfft(fft.rfft(clip.noise) * shape, feature.size) ** 2 / energy
    near = ndimage.uniform_filter1d(feature**2, int(2 * clip.ecg.fs))
    # A sharp feature shares its band with more of the noise, and needs a larger penalty to be kept.
    # The penalty fades out where the noise is as strong as the ECG, since nobody measures there.
    hertz = fft.rfftfreq(feature.size, 1 / clip.ecg.fs) @ shape**2 / (shape @ shape)
    penalty *= np.clip(hertz / 4.5, 1, 2.6) * special.expit((clip.snr - 2.5) / 1.2)
    noise = (near @ alike) / near.sum()
    return -feature / energy, penalty * energy / (energy + HALF_WEIGHT_SNR * noise)


def beat_to_beat_variation(wave: Wave, beats: np.ndarray, fs: float) -> tuple[Wave, np.ndarray]:
    """Return the deviation from the mean beat between each T wave and QRS, and those samples."""
    beats, differing, between = np.round(beats).astype(int), 0 * wave, np.zeros(wave.size, bool)
    index = beats[1:, None] + np.arange(round(-0.6 * fs), round(-0.09 * fs))
    clear = index > beats[:-1, None] + 0.3 * fs
    rows = wave.take(index, mode="clip") * clear
    differing[index[clear]] = (rows - rows.sum(0) / (clear.sum(0) + 0.3))[clear]
    between[index[clear]] = True
    return differing, between
