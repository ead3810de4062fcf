"""Weights that read, from an error, how much of a beat or of another wave it takes away."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, ndimage, special

from training.clips import Clip
from training.waves import Wave, filtered

ABNORMAL_WEIGHT = 5
BEATS_A_SECOND = 2.2  # that are checked one by one
PART_SECONDS = 5  # each of which must keep its waves
LEAST_SIGN = 1e-3  # its energy, in seconds of the heart's
READABLE = 5  # the ratio of a sign's energy to its noise's at which it counts half
BANDS = {"atrial": (3, 11), "p": (2, 14), "ventricular": (2, 12)}  # Hz


class Truth(NamedTuple):
    clean: Wave
    snr: float
    emphasis: Wave  # on each sample's squared error
    around_beats: Int[np.ndarray, "slots width"]
    is_beat: Float[np.ndarray, " slots"]
    qrs: Float[np.ndarray, "slots width"]  # error · qrs is the share of the QRS that is lost
    wave: Wave  # and so for the other waves, part by part
    worth: Float[np.ndarray, " parts"]
    sign: Wave  # and so for the planted sign
    sign_worth: float
    overshoot: float


def truth(clip: Clip, worth: dict[str, float], overshoot: float) -> Truth:
    """`worth` is what the loss of a whole wave of each kind counts for, in dB."""
    heart, fs = clip.heart, clip.heart.fs
    emphasis = np.ones(heart.clean.size, np.float32)
    for beat in (*heart.beats[heart.ectopic], *heart.cut_out):
        emphasis[max(int(beat - 0.15 * fs), 0) : int(beat + 0.3 * fs)] = ABNORMAL_WEIGHT
    probes = *_beats(clip), *_waves(clip, worth), *_sign(clip, worth.get("sign", 0))
    return Truth(heart.clean, clip.snr, emphasis, *probes, overshoot)


def _beats(clip: Clip) -> tuple[np.ndarray, ...]:
    heart, fs = clip.heart, clip.heart.fs
    slots = int(BEATS_A_SECOND * heart.clean.size / fs)
    beats = np.r_[heart.beats, np.zeros(slots)][:slots].astype(np.int32)
    offsets = np.arange(round(-0.11 * fs), round(0.16 * fs), dtype=np.int32)
    where = np.clip(beats[:, None] + offsets, 0, heart.clean.size - 1)
    inside = np.abs(offsets) < 0.06 * fs
    shapes = _detrended(heart.clean[where], inside) * (beats > 0)[:, None] * (clip.snr > 2)
    qrs = -shapes / ((shapes**2).sum(-1, keepdims=True) + 0.01 * inside.sum())
    return where, np.float32(beats > 0), np.float32(qrs)


def _detrended(rows: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Zero outside."""
    ramp = (np.arange(inside.size) - np.flatnonzero(inside).mean()) * inside
    rows = (rows - (rows @ inside / inside.sum())[:, None]) * inside
    return rows - np.outer(rows @ ramp / (ramp @ ramp), ramp)


def _waves(clip: Clip, worth: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    heart, fs = clip.heart, clip.heart.fs
    parts = round(heart.clean.size / fs / PART_SECONDS)
    if not heart.wave:
        return np.zeros_like(heart.clean), np.zeros(parts, np.float32)
    low, high = BANDS[heart.wave]
    own, noise = filtered(np.stack([heart.clean, clip.noise]), fs, low, high)
    where = heart.where & np.isfinite(clip.noisy)
    if heart.wave == "atrial":
        own, between = unlocked(own, heart.beats, fs)
        where &= between
    elif heart.wave == "p":
        for beat in heart.beats:
            where[max(int(beat - 0.12 * fs), 0) : int(beat + 0.12 * fs)] = False
    probe = filtered(own * where, fs, low, high).reshape(parts, -1)
    own, noise, where = (x.reshape(parts, -1) for x in (own, noise, where))
    energy, count = (own**2 * where).sum(-1), where.sum(-1)
    # A wave far below the noise in its own band cannot be read, whether it is kept or not.
    visible = energy / (energy + 0.12 * count * np.mean(noise**2, -1) + 1e-3 * count + 1e-9)
    share = np.sqrt(count / max(count.max(), 1)) / max((count > 0).sum(), 1)
    return np.float32(-probe / (energy[:, None] + 1e-3)).ravel(), np.float32(
        worth[heart.wave] * visible * share
    )


def _sign(clip: Clip, worth: float) -> tuple[Wave, float]:
    """A sign counts as far as it stands out of the noise that lies where and as it does."""
    sign = clip.sign * np.isfinite(clip.noisy)
    energy = sign @ sign
    if energy < LEAST_SIGN * clip.heart.fs:
        return 0 * sign, 0.0
    shape = np.abs(fft.rfft(sign))
    alike = fft.irfft(fft.rfft(clip.noise) * shape, sign.size) ** 2 / energy
    near = ndimage.uniform_filter1d(sign**2, int(2 * clip.heart.fs))
    # A sharp sign shares its band with more of the noise, and needs a higher price to be kept.
    # Nobody measures one in noise as strong as the heart.
    hertz = fft.rfftfreq(sign.size, 1 / clip.heart.fs) @ shape**2 / (shape @ shape)
    worth *= np.clip(hertz / 4.5, 1, 2.6) * special.expit((clip.snr - 2.5) / 1.2)
    return -sign / energy, worth * energy / (energy + READABLE * (near @ alike) / near.sum())


def unlocked(wave: Wave, beats: np.ndarray, fs: float) -> tuple[Wave, np.ndarray]:
    """What differs from beat to beat before each QRS, and where the last T wave is over."""
    beats, differing, between = np.round(beats).astype(int), 0 * wave, np.zeros(wave.size, bool)
    index = beats[1:, None] + np.arange(round(-0.6 * fs), round(-0.09 * fs))
    clear = index > beats[:-1, None] + 0.3 * fs
    rows = wave.take(index, mode="clip") * clear
    differing[index[clear]] = (rows - rows.sum(0) / (clear.sum(0) + 0.3))[clear]
    between[index[clear]] = True
    return differing, between
