"""WFDB annotations as LUDB has them: a file for each lead, and "(", "p", ")" for a wave."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import wfdb
from jaxtyping import Array, Float, Int

from ecgjax.io.atomic import staged
from ecgjax.io.wfdb.writer import ranks
from ecgjax.model.kinds import Beat

SYMBOLS, R = "(p)(N)(t)", 4  # of a beat's marks, and the one that stands for the beat
OF_KIND = {Beat.USUAL: "N", Beat.EARLY: "S", Beat.ODD: "V", Beat.UNREADABLE: "Q"}
QUALITY, UNREADABLE, CLEAN = "~", -1, 0  # WFDB's change of signal quality, and its subtypes
TAKEN = {"", "hea", "dat", "mat", "atr"}  # endings that mean something else to WFDB


def endings(leads: Sequence[str]) -> list[str]:
    """Each lead's name in lower case, or else "lead" and its number from 0."""
    names = [re.sub(r"[^a-z0-9]", "", lead.lower()) for lead in leads]
    if TAKEN.isdisjoint(names) and len(set(names)) == len(names):
        return names
    return [f"lead{number}" for number in range(len(names))]


def write(
    marks: Float[np.ndarray, "beats 9"],
    kinds: Int[Array, " beats"],
    unreadable: Float[np.ndarray, "spans 2"],
    fs: float,
    path: Path,
) -> None:
    """`marks` are NaN where a wave is absent. All places are in samples."""
    table = np.tile([*SYMBOLS], (len(marks), 1))
    table[:, R] = [OF_KIND[kind] for kind in kinds]
    there = np.isfinite(marks)
    samples = np.round(np.r_[marks[there], unreadable.ravel()]).astype(int)
    symbols = np.r_[table[there], np.full(unreadable.size, QUALITY)]
    subtypes = np.r_[np.zeros(there.sum(), int), np.tile([UNREADABLE, CLEAN], len(unreadable))]
    order = np.argsort(samples, kind="stable")
    with staged(path) as partial:
        if not samples.size:
            partial.write_bytes(bytes(2))  # the end mark alone, which wfdb does not write
            return
        # It takes no digit in an ending, either.
        annotations = samples[order], [*symbols[order]], subtypes[order]
        numbers = ranks(samples[order])
        wfdb.wrann("marks", "new", *annotations, num=numbers, fs=fs, write_dir=str(partial.parent))
        partial.with_name("marks.new").replace(partial)
