"""The records that `delineate` learns from, with labels for each beat.

A beat has three sorts of label: its marks (the positions of its waves' onsets, peaks and ends),
whether its P, QRS and T are present, and whether it is odd. An odd beat differs in shape from the
record's usual beats, as a ventricular beat does. NaN means that a label is unknown.

The marks in the Lobachevsky University Database (LUDB) are cardiologists'. Those of the other
databases are model-labelled: they come from a `Marker`, which runs a network trained on LUDB.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from jaxtyping import Float

from ecgjax.model.boundaries import MARKS, WAVE_OF, WAVES
from training import records
from training.sources import MIXTURES, TWELVE_LEADS, Source, sources
from training.waves import Wave

SAME_BEAT_SECONDS = 0.12  # two QRS positions that are closer than this belong to one beat
P, QRS, T = range(len(WAVES))
# A beat is usual if its QRS correlates with the record's median QRS by more than `LIKE`. It can be
# labelled as odd if the correlation is below `UNLIKE`.
LIKE, UNLIKE = 0.85, 0.5

# A function from a record's leads and sampling rate to its beats and each lead's marks.
Marker = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


class Labelled(NamedTuple):
    """A record with its labels, which are NaN where they are not known."""

    fs: float
    leads: Float[np.ndarray, "leads n"]
    beats: Float[np.ndarray, " beats"]
    marks: Float[np.ndarray, "leads beats marks"]  # in samples, in the order of `MARKS`
    present: Float[np.ndarray, "leads beats waves"]  # 1 if the beat has that wave, and 0 if not
    odd: Float[np.ndarray, " beats"]  # 1 for a beat of another shape than the usual ones, or 0
    complete: bool = False  # whether every beat between the first and the last is labelled


class Clip(NamedTuple):
    """A stretch of one lead, with the same labels as a `Labelled` record."""

    samples: Wave
    beats: Float[np.ndarray, " beats"]
    marks: Float[np.ndarray, "beats marks"]
    present: Float[np.ndarray, "beats waves"]
    odd: Float[np.ndarray, " beats"]


def _annotated(path: Path, lead: str) -> dict[str, np.ndarray]:
    """Return a lead's annotations as rows of (onset, peak, end), under "p", "N" (QRS) and "t"."""
    labels, found = (
        wfdb.rdann(str(path), lead.lower()),
        {kind: list[np.ndarray]() for kind in "pNt"},
    )
    for n in range(len(labels.symbol) - 2):
        opening, kind, closing = labels.symbol[n : n + 3]
        if (opening, closing) == ("(", ")") and kind in found:
            found[kind].append(labels.sample[n : n + 3])
    return {kind: np.reshape(rows, (-1, 3)).astype(float) for kind, rows in found.items()}


def by_cardiologists(path: Path) -> Labelled:
    """Read an LUDB record, and assign each annotated wave to its beat."""
    samples, fields = wfdb.rdsamp(str(path), return_res=32)
    waves, fs = [_annotated(path, name) for name in fields["sig_name"]], fields["fs"]
    beats = max((lead["N"][:, 1] for lead in waves), key=len)
    marks = np.full((len(waves), beats.size, len(MARKS)), np.nan)
    for lead, own in zip(waves, marks, strict=True):
        for start, peak, end in lead["N"]:
            if (apart := np.abs(beats - peak)).min() < SAME_BEAT_SECONDS * fs:
                own[apart.argmin(), WAVE_OF == QRS] = start, end
        for row in lead["p"]:  # a beat gets the last P wave that starts within 0.5 s before it
            if (beat := np.searchsorted(beats, row[1])) < beats.size and beats[beat] - row[
                0
            ] < fs / 2:
                own[beat, WAVE_OF == P] = row
        for row in lead["t"][::-1]:
            if (beat := np.searchsorted(beats, row[1]) - 1) >= 0 and row[2] - beats[
                beat
            ] < 0.85 * fs:
                own[beat, WAVE_OF == T] = row
    present = _presence(marks, 0)
    # The annotations begin at the first QRS and end at the last. So a missing first P wave or last
    # T wave is unknown rather than absent.
    for beat, wave in ((0, P), (-1, T)):
        present[present[:, beat, wave] == 0, beat, wave] = np.nan
    present[present[..., QRS] == 0] = np.nan
    return Labelled(fs, samples.T, beats, marks, present, _odd_by_shape(samples.T, beats, fs), True)


def _presence(marks: np.ndarray, otherwise: float) -> np.ndarray:
    """Return 1 for each wave whose onset is marked, and `otherwise` for the other waves."""
    first = np.searchsorted(WAVE_OF, range(len(WAVES)))
    return np.where(np.isfinite(marks[..., first]), 1.0, otherwise)


@cache
def ludb(held_out: bool) -> list[Labelled]:
    """Return LUDB's held-out (validation) records, or its training records."""
    named = (name for database, _, name in records.names(held_out) if database == "ludb")
    return [by_cardiologists(records.path_of("ludb", name)) for name in named]


def _odd_by_shape(leads: np.ndarray, beats: np.ndarray, fs: float) -> np.ndarray:
    """Return 0 for each usual beat, 1 for each odd one and NaN if unsure, judged by QRS shape.

    A beat is labelled as odd only if the record has at least eight leads. All labels are NaN if
    fewer than 60% of the beats resemble the median beat.
    """
    if not beats.size:
        return np.zeros(0)
    around = np.arange(round(-0.1 * fs), round(0.14 * fs))
    shapes = leads.take(beats.astype(int)[:, None] + around, -1, mode="clip")
    shapes = np.hstack(np.nan_to_num(shapes - shapes.mean(-1, keepdims=True)))
    median = np.median(shapes, 0)
    likeness = shapes @ median / (np.linalg.norm(shapes, axis=-1) * np.linalg.norm(median) + 1e-9)
    if np.mean(likeness > LIKE) < 0.6:
        return np.full(beats.size, np.nan)
    whole = (beats + around[0] > 0) & (beats + around[-1] < leads.shape[-1])
    return np.select(
        [likeness > LIKE, (likeness < UNLIKE) & whole & (len(leads) > 7)], [0, 1], np.nan
    )


def _labelled(source: Source, marker: Marker | None) -> Labelled:
    """Return a record with the beats and marks that `marker` finds, or without marks if it is None.

    The database's annotations take precedence: ventricular beats are odd, and neither they nor
    beats in atrial fibrillation or flutter have a P wave.
    """
    record = source.record
    leads = record.leads[:-MIXTURES] if record.database in TWELVE_LEADS else record.leads
    beats, marks = record.beats, np.full((len(leads), record.beats.size, len(MARKS)), np.nan)
    if marker:
        beats, marks = marker(leads, record.fs)

    def among(labelled: np.ndarray) -> np.ndarray:
        return (np.abs(beats[:, None] - labelled) < SAME_BEAT_SECONDS * record.fs).any(-1)

    present, odd = _presence(marks, np.nan), _odd_by_shape(leads, beats, record.fs)
    ventricular = among(record.ventricular)
    if record.ventricular.size:  # only a record with annotated beats lists ventricular ones
        usual = among(record.beats[~record.ectopic])
        odd[usual], odd[ventricular] = 0, 1
        present[:, usual | ventricular, QRS] = 1
    has_none = record.atrial[beats] | ventricular
    present[:, has_none, P] = 0
    marks[:, has_none, : np.sum(WAVE_OF == P)] = np.nan
    return Labelled(record.fs, leads, beats.astype(float), marks, present, odd)


def in_fibrillation(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `marks`, `present` and `odd` for `count` positions in ventricular fibrillation.

    A beat that is detected there is labelled as odd, and as having no P, QRS or T.
    """
    return np.full((count, len(MARKS)), np.nan), np.zeros((count, len(WAVES))), np.ones(count)


def _fibrillating(source: Source) -> Labelled:
    """Return a record that is labelled only in its ventricular fibrillation, every 0.2 s."""
    record = source.record
    seconds = np.flatnonzero(source.fibrillating)[:, None] + np.arange(0.1, 1, 0.2)
    places = record.fs * seconds.ravel()
    marks, present, odd = in_fibrillation(places.size)
    return Labelled(record.fs, record.leads, places, marks[None], present[None], odd)


def pool(marker: Marker | None = None, held_out: bool = False) -> dict[str, list[Labelled]]:
    """Return the labelled records by database: the held-out ones, or those for training.

    Records in atrial fibrillation or flutter are also under the key "atrial". Without a marker,
    only LUDB's records have marks.
    """
    known, names = sources(held_out), ("atrial", "mitdb", "ptbxl", "chapman", "qtdb")
    found = {
        name: [_labelled(source, marker) for source in known[name] if source.record.beats.size > 3]
        for name in names
    }
    found |= {"ludb": ludb(held_out), "cudb": [*map(_fibrillating, known["cudb"])]}
    return {name: [x for x in group if x.beats.size > 3] for name, group in found.items()}
