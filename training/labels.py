"""Records with marks on their waves: LUDB's cardiologists', and model-labelled ones."""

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

SAME_BEAT_SECONDS = 0.12
P, QRS, T = range(len(WAVES))
LIKE, UNLIKE = 0.85, 0.5  # the correlation of a QRS with its record's median one

# A function from a record's leads and sampling rate to its beats and each lead's marks.
Marker = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


class Labelled(NamedTuple):
    """A record with its labels, which are NaN where they are not known."""

    fs: float
    leads: Float[np.ndarray, "leads n"]
    beats: Float[np.ndarray, " beats"]
    marks: Float[np.ndarray, "leads beats marks"]
    present: Float[np.ndarray, "leads beats waves"]  # 1 or 0
    odd: Float[np.ndarray, " beats"]  # 1 for a beat of another shape than the usual ones, or 0
    complete: bool = False  # whether every beat between the first and the last is labelled


class Clip(NamedTuple):
    """One lead of a `Labelled`."""

    samples: Wave
    beats: Float[np.ndarray, " beats"]
    marks: Float[np.ndarray, "beats marks"]
    present: Float[np.ndarray, "beats waves"]
    odd: Float[np.ndarray, " beats"]


def _annotated(path: Path, lead: str) -> dict[str, np.ndarray]:
    """For each kind of wave, rows of its start, peak and end."""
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
    samples, fields = wfdb.rdsamp(str(path), return_res=32)
    waves, fs = [_annotated(path, name) for name in fields["sig_name"]], fields["fs"]
    beats = max((lead["N"][:, 1] for lead in waves), key=len)
    marks = np.full((len(waves), beats.size, len(MARKS)), np.nan)
    for lead, own in zip(waves, marks, strict=True):
        for start, peak, end in lead["N"]:
            if (apart := np.abs(beats - peak)).min() < SAME_BEAT_SECONDS * fs:
                own[apart.argmin(), WAVE_OF == QRS] = start, end
        for row in lead["p"]:  # the last one before a beat is its own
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
    # The cardiologists' marks begin at the first QRS and end at the last.
    for beat, wave in ((0, P), (-1, T)):
        present[present[:, beat, wave] == 0, beat, wave] = np.nan
    present[present[..., QRS] == 0] = np.nan
    return Labelled(fs, samples.T, beats, marks, present, _odd_by_shape(samples.T, beats, fs), True)


def _presence(marks: np.ndarray, otherwise: float) -> np.ndarray:
    first = np.searchsorted(WAVE_OF, range(len(WAVES)))
    return np.where(np.isfinite(marks[..., first]), 1.0, otherwise)


@cache
def ludb(held_out: bool) -> list[Labelled]:
    named = (name for database, _, name in records.names(held_out) if database == "ludb")
    return [by_cardiologists(records.path_of("ludb", name)) for name in named]


def _odd_by_shape(leads: np.ndarray, beats: np.ndarray, fs: float) -> np.ndarray:
    """Model-label beats by their correlation with the median beat. Odd ones need eight leads."""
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
    """Its database's labels say which beats are ventricular or have no P wave."""
    record = source.record
    leads = record.leads[:-MIXTURES] if record.database in TWELVE_LEADS else record.leads
    beats, marks = record.beats, np.full((len(leads), record.beats.size, len(MARKS)), np.nan)
    if marker:
        beats, marks = marker(leads, record.fs)

    def among(labelled: np.ndarray) -> np.ndarray:
        return (np.abs(beats[:, None] - labelled) < SAME_BEAT_SECONDS * record.fs).any(-1)

    present, odd = _presence(marks, np.nan), _odd_by_shape(leads, beats, record.fs)
    ventricular = among(record.ventricular)
    if record.ventricular.size:  # so its authors have labelled the beats
        usual = among(record.beats[~record.ectopic])
        odd[usual], odd[ventricular] = 0, 1
        present[:, usual | ventricular, QRS] = 1
    has_none = record.atrial[beats] | ventricular
    present[:, has_none, P] = 0
    marks[:, has_none, : np.sum(WAVE_OF == P)] = np.nan
    return Labelled(record.fs, leads, beats.astype(float), marks, present, odd)


def in_fibrillation(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `marks`, `present` and `odd` for `count` positions in ventricular fibrillation.

    What the detector takes for a beat there has no waves.
    """
    return np.full((count, len(MARKS)), np.nan), np.zeros((count, len(WAVES))), np.ones(count)


def _fibrillating(source: Source) -> Labelled:
    record = source.record
    seconds = np.flatnonzero(source.fibrillating)[:, None] + np.arange(0.1, 1, 0.2)
    places = record.fs * seconds.ravel()
    marks, present, odd = in_fibrillation(places.size)
    return Labelled(record.fs, record.leads, places, marks[None], present[None], odd)


def pool(marker: Marker | None = None, held_out: bool = False) -> dict[str, list[Labelled]]:
    """By database, and under "atrial" those in fibrillation or flutter.

    Without a marker, only LUDB's records have marks.
    """
    known, names = sources(held_out), ("atrial", "mitdb", "ptbxl", "chapman", "qtdb")
    found = {
        name: [_labelled(source, marker) for source in known[name] if source.record.beats.size > 3]
        for name in names
    }
    found |= {"ludb": ludb(held_out), "cudb": [*map(_fibrillating, known["cudb"])]}
    return {name: [x for x in group if x.beats.size > 3] for name, group in found.items()}
