"""Writing wave boundaries as WFDB annotations, in the convention of the LUDB database.

Each lead gets its own file. A wave is marked by "(", a symbol for its peak such as "p", and ")".
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import wfdb
from jaxtyping import Array, Float, Int

from ecgjax.io.atomic import staged
from ecgjax.io.wfdb.writer import ranks
from ecgjax.model.kinds import Beat

SYMBOLS = "(p)(N)(t)"  # the onset, the peak and the offset of P, QRS and T
R = 4  # the index of the R peak, whose symbol depends on the kind of beat
BEAT_SYMBOLS = {Beat.USUAL: "N", Beat.EARLY: "S", Beat.ODD: "V", Beat.UNREADABLE: "Q"}
QUALITY, UNREADABLE, CLEAN = "~", -1, 0  # WFDB's signal quality symbol, and its subtypes
RESERVED = {"", "hea", "dat", "mat", "atr"}  # extensions that mean something else to WFDB


def extensions(leads: Sequence[str]) -> list[str]:
    """Return the extension of each lead's annotation file.

    These are the leads' names in lower case. If any is empty, reserved or repeated, they are
    "lead0", "lead1" and so on instead.
    """
    names = [re.sub(r"[^a-z0-9]", "", lead.lower()) for lead in leads]
    if RESERVED.isdisjoint(names) and len(set(names)) == len(names):
        return names
    return [f"lead{number}" for number in range(len(names))]


def write(
    marks: Float[np.ndarray, "beats 9"],
    kinds: Int[Array, " beats"],
    unreadable: Float[np.ndarray, "spans 2"],
    fs: float,
    path: Path,
) -> None:
    """Write one lead's annotation file.

    Args:
        marks: The positions in samples of each beat's marks, in the order of `SYMBOLS`. They are
            NaN where a wave is absent.
        kinds: Each beat's kind, a value of `Beat`.
        unreadable: The start and the end in samples of each unreadable span.
        fs: The sampling rate in Hz.
        path: The file to write.
    """
    table = np.tile([*SYMBOLS], (len(marks), 1))
    table[:, R] = [BEAT_SYMBOLS[kind] for kind in kinds]
    present = np.isfinite(marks)
    samples = np.round(np.r_[marks[present], unreadable.ravel()]).astype(int)
    symbols = np.r_[table[present], np.full(unreadable.size, QUALITY)]
    subtypes = np.r_[np.zeros(present.sum(), int), np.tile([UNREADABLE, CLEAN], len(unreadable))]
    order = np.argsort(samples, kind="stable")
    with staged(path) as partial:
        if not samples.size:
            partial.write_bytes(bytes(2))  # only the end marker; wfdb writes no empty file
            return
        # wfdb accepts no digit in an extension, so the file is written under another name first.
        annotations = samples[order], [*symbols[order]], subtypes[order]
        numbers = ranks(samples[order])
        wfdb.wrann("marks", "new", *annotations, num=numbers, fs=fs, write_dir=str(partial.parent))
        partial.with_name("marks.new").replace(partial)
