"""Small features: low-amplitude details, such as T-wave alternans or a notch, to add to an ECG.

The denoiser is penalised for removing them. A feature has a place in the beat, a shape, and a
pattern by which its size varies from beat to beat. The shapes "bump", "plateau" and "ripple" are
added to the beat. "larger" scales a part of the beat, and "later" shifts a part in time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from training.ecg import Ecg
from training.waves import Rng, Wave, curve, filtered, log_uniform, pick

# For each place in the beat, the range of a feature's delay from the R peak and the range of its
# width, in seconds.
PLACES = {
    "p": ((-0.24, -0.09), (0.012, 0.04)),
    "qrs": ((-0.07, 0.07), (0.003, 0.03)),
    "st": ((0.06, 0.2), (0.02, 0.07)),
    "t": ((0.18, 0.42), (0.02, 0.07)),
}
# The tables named `*_WEIGHTS` hold sampling weights.
PLACE_WEIGHTS = {"p": 2, "qrs": 4, "st": 1.5, "t": 4}
SHAPE_WEIGHTS = {"bump": 5, "plateau": 2, "ripple": 2.5, "larger": 3, "later": 3}
# The probability that a bump, plateau or ripple is replaced by a spike of a sample or two in width,
# at sampling rates above 200 Hz.
SPIKES = 0.14
PATTERN_WEIGHTS = {
    "alternating": 2,
    "cycle": 1,
    "scatter": 3,
    "modulation": 2,
    "episode": 2,
    "single": 3.5,
    "steady": 2,
}


class Feature(NamedTuple):
    shape: str  # a key of `SHAPE_WEIGHTS`
    pattern: str  # how its size varies from beat to beat
    centre: float  # its delay from the R peak, in seconds
    # The standard deviation of its Gaussian envelope, in seconds; about half a plateau.
    width: float
    size: float  # its amplitude; for "larger" a relative change, and for "later" a delay in seconds
    turns: float = 1.0  # a ripple's frequency, in radians for each `width`


def any_feature(rng: Rng, ecg: Ecg) -> Wave:
    """Return the waveform that a random feature adds to this ECG; zeros with under five beats."""
    if ecg.beats.size < 5:
        return np.zeros_like(ecg.clean)
    places, widths = PLACES[pick(rng, PLACE_WEIGHTS)]
    centre, width = rng.uniform(*places), log_uniform(rng, *widths)
    shape, pattern = pick(rng, SHAPE_WEIGHTS), pick(rng, PATTERN_WEIGHTS)
    size = log_uniform(rng, 0.08, 0.8) * (2.2 if pattern == "single" else 1)
    if shape in ("larger", "later"):
        width *= rng.uniform(1.5, 3)
        size = (
            log_uniform(rng, 0.03, 0.3)
            if shape == "larger"
            else log_uniform(rng, 0.03, 0.15) * width
        )
    elif ecg.fs > 200 and rng.random() < SPIKES:
        shape, centre, width = "bump", rng.uniform(-0.22, 0.06), log_uniform(rng, 0.3, 2) / ecg.fs
        pattern, size = rng.choice(["steady", "steady", "episode"]), log_uniform(rng, 1.5, 9)
    feature = Feature(
        shape, pattern, centre, width, size * rng.choice([-1, 1]), rng.uniform(0.5, 3)
    )
    return added_by(rng, feature, ecg.clean, ecg.beats, ecg.fs)


def added_by(rng: Rng, feature: Feature, clean: Wave, beats: np.ndarray, fs: float) -> Wave:
    """Return what the feature adds to this signal, high-passed to leave the baseline alone."""
    half_width = int(4 * feature.width * fs) + 2
    index = np.round(beats + feature.centre * fs).astype(int)[:, None] + np.arange(
        -half_width, half_width + 1
    )
    z = ((index - beats[:, None]) / fs - feature.centre) / feature.width
    shapes = 1 / (1 + (z / 1.4) ** 8) if feature.shape == "plateau" else np.exp(-(z**2) / 2)
    if feature.shape == "ripple":
        shapes *= np.cos(feature.turns * z + rng.uniform(0, 7))
    inside = (index >= 0) & (index < clean.size)
    shapes *= feature.size * _sizes(rng, beats.size, feature.pattern)[:, None]
    wave = np.bincount(index[inside], shapes[inside], clean.size)
    if feature.shape == "larger":
        wave *= clean - np.median(clean)
    if feature.shape == "later":
        wave *= -fs * np.gradient(filtered(clean, fs, 0, 1 / feature.width + 10))
    return filtered(wave, fs, 0.6, 1e4, 8).astype(np.float32)


def _sizes(rng: Rng, count: int, kind: str) -> Float[np.ndarray, " count"]:
    """Return the factor on a feature's size in each of `count` beats, for the pattern `kind`."""
    beat = np.arange(count)
    if kind == "steady":
        return np.ones(count)
    if kind in ("alternating", "cycle"):
        period = 2 if kind == "alternating" else rng.integers(3, 5)
        return np.cos(2 * np.pi * (beat + rng.integers(period)) / period)
    if kind == "scatter":
        return rng.standard_normal(count)
    if kind == "modulation":
        return curve(rng, count, int(count / rng.uniform(1.5, 6)))
    if kind == "episode":
        start, length = rng.uniform(-0.3, 0.8) * count, rng.uniform(0.35, 0.7) * count
        inside = np.minimum(beat - start, start + length - beat)
        return np.clip(inside / log_uniform(rng, 0.3, 4) + 0.5, 0, 1)
    return 1.0 * (rng.permutation(count) < rng.choice([1, 1, 2]))
