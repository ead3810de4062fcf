"""Records with marks on their waves: LUDB's cardiologists', and model-labelled ones."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from jaxtyping import Float

import ecgjax
from ecgjax.model.boundaries import MARKS, WAVE_OF, WAVES
from training import records
from training.sources import MIXTURES, TWELVE_LEADS, Source, sources

SAME_BEAT_SECONDS = 0.12
P, QRS, T = range(len(WAVES))


class Labelled(NamedTuple):
    """NaN where it is not known."""

    fs: float
    leads: Float[np.ndarray, "leads n"]
    beats: Float[np.ndarray, " beats"]
    marks: Float[np.ndarray, "leads beats marks"]
    present: Float[np.ndarray, "leads beats waves"]  # 1 or 0
    complete: bool = False  # whether there is no other beat from the first to the last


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
    # They began at the first QRS, and stopped at the last.
    for beat, wave in ((0, P), (-1, T)):
        present[present[:, beat, wave] == 0, beat, wave] = np.nan
    present[present[..., QRS] == 0] = np.nan
    return Labelled(fs, samples.T, beats, marks, present, True)


def _presence(marks: np.ndarray, otherwise: float) -> np.ndarray:
    first = np.searchsorted(WAVE_OF, range(len(WAVES)))
    return np.where(np.isfinite(marks[..., first]), 1.0, otherwise)


@cache
def ludb(held_out: bool) -> list[Labelled]:
    named = (name for database, _, name in records.names(held_out) if database == "ludb")
    return [by_cardiologists(records.path_of("ludb", name)) for name in named]


def _labelled(source: Source, by_model: bool) -> Labelled:
    """Its database's labels say which beats have no P wave. The rest is unknown, or the model's."""
    record = source.record
    leads = record.leads[:-MIXTURES] if record.database in TWELVE_LEADS else record.leads
    beats, marks = record.beats, np.full((len(leads), record.beats.size, len(MARKS)), np.nan)
    if by_model:
        waves = ecgjax.delineate(leads, record.fs, lead_axis=0)
        r = np.fmax.reduce(np.asarray(waves.r))
        beats = r[np.isfinite(r)].astype(int)
        marks = np.stack([getattr(waves, name) for name in MARKS], -1)[:, np.isfinite(r)]
    present = _presence(marks, np.nan)
    near = np.abs(beats[:, None] - record.ventricular) < SAME_BEAT_SECONDS * record.fs
    has_none = record.atrial[beats] | near.any(-1)
    present[:, has_none, P] = 0
    marks[:, has_none, : np.sum(WAVE_OF == P)] = np.nan
    return Labelled(record.fs, leads, beats.astype(float), marks, present)


@cache
def others(by_model: bool) -> dict[str, list[Labelled]]:
    """By database, and under "atrial" those in fibrillation or flutter."""
    pool = sources(False)
    names = ("atrial", "mitdb", *(("ptbxl", "chapman", "qtdb") if by_model else ()))
    found = {name: [_labelled(source, by_model) for source in pool[name]] for name in names}
    return {name: [x for x in group if x.beats.size > 3] for name, group in found.items()}
