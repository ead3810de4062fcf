"""Small signs to plant in a clean heart: any shape, anywhere in the beat, on any course."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from training.hearts import Heart
from training.waves import Rng, Wave, curve, filtered, log_uniform, pick

# Where in the beat, and how wide, in seconds; and how often.
PLACES = {
    "p": ((-0.24, -0.09), (0.012, 0.04)),
    "qrs": ((-0.07, 0.07), (0.005, 0.03)),
    "st": ((0.06, 0.2), (0.02, 0.07)),
    "t": ((0.18, 0.42), (0.02, 0.07)),
}
PLACE_ODDS = {"p": 2, "qrs": 4, "st": 1.5, "t": 4}
SHAPE_ODDS = {"hill": 5, "shelf": 2, "ripple": 1.5, "larger": 3, "later": 3}
SPIKES = 0.14  # the share of signs that are a sample or two wide
COURSE_ODDS = {"alternating": 2, "cycle": 1, "scatter": 3, "swell": 2, "episode": 2, "lone": 3.5}


class Sign(NamedTuple):
    shape: str
    course: str
    centre: float  # seconds from the R peak
    width: float  # seconds
    size: float  # in the signal's units; a share if "larger", and seconds if "later"
    turns: float = 1.0  # of a ripple: radians in one width


def any_sign(rng: Rng, heart: Heart) -> Wave:
    """Zero unless the heart has beats enough."""
    if heart.beats.size < 5:
        return np.zeros_like(heart.clean)
    places, widths = PLACES[pick(rng, PLACE_ODDS)]
    centre, width = rng.uniform(*places), log_uniform(rng, *widths)
    shape, course = pick(rng, SHAPE_ODDS), pick(rng, COURSE_ODDS)
    size = log_uniform(rng, 0.08, 0.8) * (2.2 if course == "lone" else 1)
    if shape in ("larger", "later"):
        width *= rng.uniform(1.5, 3)
        size = (
            log_uniform(rng, 0.03, 0.3)
            if shape == "larger"
            else log_uniform(rng, 0.03, 0.15) * width
        )
    elif heart.fs > 200 and rng.random() < SPIKES:
        shape, centre, width = "hill", rng.uniform(-0.22, 0.06), log_uniform(rng, 0.3, 2) / heart.fs
        course, size = rng.choice(["steady", "steady", "episode"]), log_uniform(rng, 1.5, 9)
    sign = Sign(shape, course, centre, width, size * rng.choice([-1, 1]), rng.uniform(0.5, 3))
    return planted(rng, sign, heart.clean, heart.beats, heart.fs)


def planted(rng: Rng, sign: Sign, clean: Wave, beats: np.ndarray, fs: float) -> Wave:
    """What the sign adds to this signal, above the baseline's band."""
    reach = int(4 * sign.width * fs) + 2
    index = np.round(beats + sign.centre * fs).astype(int)[:, None] + np.arange(-reach, reach + 1)
    away = ((index - beats[:, None]) / fs - sign.centre) / sign.width
    shapes = 1 / (1 + (away / 1.4) ** 8) if sign.shape == "shelf" else np.exp(-(away**2) / 2)
    if sign.shape == "ripple":
        shapes *= np.cos(sign.turns * away + rng.uniform(0, 7))
    inside = (index >= 0) & (index < clean.size)
    shapes *= sign.size * _course(rng, beats.size, sign.course)[:, None]
    wave = np.bincount(index[inside], shapes[inside], clean.size)
    if sign.shape == "larger":
        wave *= clean - np.median(clean)
    if sign.shape == "later":
        wave *= -fs * np.gradient(filtered(clean, fs, 0, 1 / sign.width + 10))
    return filtered(wave, fs, 0.6, 1e4, 8).astype(np.float32)


def _course(rng: Rng, count: int, kind: str) -> Float[np.ndarray, " count"]:
    """The sign's size in each beat."""
    beat = np.arange(count)
    if kind == "steady":
        return np.ones(count)
    if kind in ("alternating", "cycle"):
        period = 2 if kind == "alternating" else rng.integers(3, 5)
        return np.cos(2 * np.pi * (beat + rng.integers(period)) / period)
    if kind == "scatter":
        return rng.standard_normal(count)
    if kind == "swell":
        return curve(rng, count, int(count / rng.uniform(1.5, 6)))
    if kind == "episode":
        start, length = rng.uniform(-0.3, 0.8) * count, rng.uniform(0.35, 0.7) * count
        inside = np.minimum(beat - start, start + length - beat)
        return np.clip(inside / log_uniform(rng, 0.3, 4) + 0.5, 0, 1)
    return 1.0 * (rng.permutation(count) < rng.choice([1, 1, 2]))
