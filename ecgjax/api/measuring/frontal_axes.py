"""The electrical axis of a wave in the frontal plane, from its amplitudes in the limb leads."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

AUGMENTED = np.sqrt(3) / 2
# Each lead's direction in degrees, and its length in Einthoven's triangle.
LIMB_LEADS = {
    "i": (0, 1.0),
    "ii": (60, 1.0),
    "iii": (120, 1.0),
    "avr": (-150, AUGMENTED),
    "-avr": (30, AUGMENTED),
    "avl": (-30, AUGMENTED),
    "avf": (90, AUGMENTED),
}
PREFIX = re.compile(r"^((ecg|ekg|lead)[ _-]*)*(ml|d)?")  # as in "ECG II", "MLII" and "DII"
# The smallest determinant of the normal equations that gives an axis. Two limb leads that are not
# parallel give 0.18 or more.
MIN_DETERMINANT = 0.01


def lead_vectors(names: Sequence[str]) -> Float[np.ndarray, "leads 2"]:
    """Return each lead's components towards the left and the feet; zero if it is no limb lead."""
    known = (LIMB_LEADS.get(PREFIX.sub("", name.strip().lower()), (0, 0)) for name in names)
    degrees, length = np.array([*known], float).T
    return length[:, None] * np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1)


def axis_of(
    xp: Any, sizes: Float[Array, "*records leads"], names: Sequence[str]
) -> Float[Array, "*records"]:
    """Return the direction in degrees of the vector whose projections best fit `sizes`.

    `sizes` is the wave's signed amplitude in each lead, and the fit is by least squares. Leads with
    NaN are left out. The result is NaN unless two limb leads remain that are not parallel.
    """
    known = xp.isfinite(sizes)
    x, y = (xp.where(known, part, 0) for part in lead_vectors(names).T.astype(sizes.dtype))
    sizes = xp.where(known, sizes, 0)
    xx, xy, yy, xs, ys = (v.sum(-1) for v in (x * x, x * y, y * y, x * sizes, y * sizes))
    # Cramer's rule for the normal equations. Its divisor would not change the direction.
    degrees = xp.degrees(xp.arctan2(xx * ys - xy * xs, yy * xs - xy * ys))
    return xp.where(xx * yy - xy**2 > MIN_DETERMINANT, degrees, np.nan)
