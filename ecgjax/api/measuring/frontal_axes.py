"""The electrical axis of a wave in the frontal plane, from its size in the limb leads."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

# A lead's direction in degrees, and its length in Einthoven's triangle.
AUGMENTED = np.sqrt(3) / 2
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
MIN_DETERMINANT = 0.01  # that the normal equations need; two limb leads give 0.18 or more


def lead_vectors(names: Sequence[str]) -> Float[np.ndarray, "leads 2"]:
    """Return each lead's components towards the left and the feet; zero if it is no limb lead."""
    known = (LIMB_LEADS.get(PREFIX.sub("", name.strip().lower()), (0, 0)) for name in names)
    degrees, length = np.array([*known], float).T
    return length[:, None] * np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 1)


def axis_of(
    xp: Any, sizes: Float[Array, "*records leads"], names: Sequence[str]
) -> Float[Array, "*records"]:
    """The direction in degrees of the vector whose projections fit `sizes` by least squares.

    Leads whose size is NaN are left out, and two different limb leads must remain.
    """
    known = xp.isfinite(sizes)
    x, y = (xp.where(known, part, 0) for part in lead_vectors(names).T.astype(sizes.dtype))
    sizes = xp.where(known, sizes, 0)
    xx, xy, yy, xs, ys = (v.sum(-1) for v in (x * x, x * y, y * y, x * sizes, y * sizes))
    # Cramer's rule for the normal equations. The determinant does not change the direction.
    degrees = xp.degrees(xp.arctan2(xx * ys - xy * xs, yy * xs - xy * ys))
    return xp.where(xx * yy - xy**2 > MIN_DETERMINANT, degrees, np.nan)
