"""Leads as differences between the potentials of electrodes."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# Each lead's weight on the left-arm (LA), right-arm (RA) and left-leg (LL) electrodes.
LIMB_LEADS: dict[str, dict[str, float]] = {
    "I": {"LA": 1, "RA": -1},
    "II": {"LL": 1, "RA": -1},
    "III": {"LL": 1, "LA": -1},
    "AVR": {"RA": 1, "LA": -1 / 2, "LL": -1 / 2},
    "AVL": {"LA": 1, "RA": -1 / 2, "LL": -1 / 2},
    "AVF": {"LL": 1, "RA": -1 / 2, "LA": -1 / 2},
}
# A chest lead is its own electrode minus Wilson's central terminal, the mean of those three.
WILSON = dict.fromkeys(("RA", "LA", "LL"), -1 / 3)


def lead_matrix(names: Sequence[str]) -> Float[np.ndarray, "leads electrodes"]:
    """Return the matrix that maps electrode potentials to the leads with these names."""
    leads = [*map(_electrodes_of, names)]
    electrodes = sorted({electrode for lead in leads for electrode in lead})
    return np.array([[lead.get(electrode, 0) for electrode in electrodes] for lead in leads], float)


def _electrodes_of(name: str) -> dict[str, float]:
    lead = str(name).strip().upper().removeprefix("ML")
    if re.fullmatch(r"V[1-9]R?", lead):
        return {lead: 1} | WILSON
    if lead not in LIMB_LEADS:
        raise ValueError(
            f"the electrodes of lead {name!r} are not known; the leads are I, II, III, aVR, aVL, "
            "aVF, V1 to V9, and right-sided ones such as V4R"
        )
    return LIMB_LEADS[lead]
