"""WFDB annotations as LUDB has them: a file for each lead, and "(", "p", ")" for a wave."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import wfdb
from jaxtyping import Float

from ecgjax.io.atomic import staged

SYMBOLS = np.array([*"(p)(N)(t)"])
TAKEN = {"", "hea", "dat", "mat", "atr"}  # endings that mean something else to WFDB


def endings(leads: Sequence[str]) -> list[str]:
    """Each lead's name in lower case, or else "lead" and its number from 0."""
    names = [re.sub(r"[^a-z0-9]", "", lead.lower()) for lead in leads]
    if TAKEN.isdisjoint(names) and len(set(names)) == len(names):
        return names
    return [f"lead{number}" for number in range(len(names))]


def write(marks: Float[np.ndarray, "beats 9"], fs: float, path: Path) -> None:
    """`marks` are in order, and NaN where a wave is absent."""
    there = np.isfinite(marks)
    samples, symbols = np.round(marks[there]).astype(int), SYMBOLS[np.nonzero(there)[1]]
    with staged(path) as partial:
        if not samples.size:
            partial.write_bytes(bytes(2))  # the end mark alone, which wfdb does not write
            return
        # It takes no digit in an ending, either.
        wfdb.wrann("marks", "new", samples, [*symbols], fs=fs, write_dir=str(partial.parent))
        partial.with_name("marks.new").replace(partial)
