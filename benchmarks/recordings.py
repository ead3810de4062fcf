"""The PhysioNet databases that benchmarks read, from the folder that ECGJAX_DATA names."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb

BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ")  # the WFDB annotations that mark a beat
UNFITTED = 540, 1320  # the part of each MIT-BIH record that training does not use, in seconds


class Record(NamedTuple):
    name: str
    fs: float
    leads: np.ndarray  # (leads, samples), in mV
    beats: np.ndarray  # sample indices; empty if the record has no reference annotations
    symbols: np.ndarray  # the WFDB annotation of each beat

    def part(self, start: float, stop: float) -> "Record":
        """Return the part from `start` to `stop` seconds."""
        low, high = round(start * self.fs), round(stop * self.fs)
        inside = (self.beats >= low) & (self.beats < high)
        return self._replace(
            leads=self.leads[:, low:high],
            beats=self.beats[inside] - low,
            symbols=self.symbols[inside],
        )


def folder(database: str) -> Path:
    path = Path(os.environ.get("ECGJAX_DATA", "../shared/data")) / database
    if not path.is_dir():
        raise SystemExit(f"{path} is missing: set ECGJAX_DATA to the folder that holds {database}/")
    return path


@cache
def record(database: str, name: str) -> Record:
    path = folder(database) / name
    samples, fields = wfdb.rdsamp(str(path), return_res=32)
    beats, symbols = np.zeros(0, int), np.zeros(0, str)
    if path.with_suffix(".atr").exists():
        labels = wfdb.rdann(str(path), "atr")
        is_beat = np.isin(labels.symbol, BEAT_SYMBOLS)
        beats, symbols = labels.sample[is_beat], np.array(labels.symbol)[is_beat]
    return Record(name, fields["fs"], samples.T, beats, symbols)


def names(database: str) -> list[str]:
    return sorted(header.stem for header in folder(database).glob("*.hea"))


def records(database: str) -> list[Record]:
    return [record(database, name) for name in names(database)]
