"""The training recordings. records.toml names them, and every twelfth is held out."""

import os
import tomllib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from jaxtyping import Bool, Float, Int

# The other minutes are kept for evaluation, and so is the second half of each NSTDB noise.
SECONDS = {"mitdb": ((0, 540), (1320, 1805)), "qtdb": ((120, 895),)}
NOISE_SAMPLES = 325_000
BEATS, USUAL_BEATS = list("NLRBAaJSVrFejnE/fQ"), list("NLR/")

records_per_group: int | None = None  # a trial reads fewer


class Record(NamedTuple):
    database: str
    label: str
    fs: float
    leads: Float[np.ndarray, "leads n"]
    beats: Int[np.ndarray, " beats"]  # as the database's authors labelled them; else empty
    ectopic: Bool[np.ndarray, " beats"]
    atrial: Bool[np.ndarray, " n"]  # where the atria fibrillate or flutter
    ventricular: Int[np.ndarray, " some"] = np.zeros(
        0, int
    )  # the labelled beats that are ventricular


@cache
def headers(database: str) -> dict[str, Path]:
    folder = Path(os.environ.get("ECGJAX_DATA", "../shared/data")) / database
    return {header.stem: header for header in folder.rglob("*.hea")}


def path_of(database: str, name: str) -> Path:
    """Find a record at any depth below its database's folder, so PhysioNet's layout works."""
    if name not in headers(database):
        raise SystemExit(f"{database}/{name} is missing below ECGJAX_DATA; see docs/training.md")
    return headers(database)[name].with_suffix("")


def names(held_out: bool) -> list[tuple[str, str, str]]:
    listed = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    return [
        (database, label, name)
        for database, groups in listed.items()
        for label, group in groups.items()
        for index, name in enumerate(group.split()[:records_per_group])
        if (index % 12 == 5) == held_out
    ]


@cache
def records(held_out: bool) -> list[Record]:
    return [part for name in names(held_out) for part in parts_of(*name)]


def parts_of(database: str, label: str, name: str) -> list[Record]:
    path = path_of(database, name)
    samples, fields = wfdb.rdsamp(str(path), return_res=32)
    fs, atrial = fields["fs"], np.full(len(samples), label == "atrial")
    beats, ectopic, ventricular = np.zeros(0, int), np.zeros(0, bool), np.zeros(0, int)
    if database in SECONDS and path.with_suffix(".atr").exists():
        marks = wfdb.rdann(str(path), "atr")
        is_beat = np.isin(marks.symbol, BEATS)
        beats, ectopic = marks.sample[is_beat], ~np.isin(marks.symbol, USUAL_BEATS)[is_beat]
        ventricular = marks.sample[np.isin(marks.symbol, list("VE"))]
        for start, note in zip(marks.sample, marks.aux_note, strict=True):
            if note.startswith("("):
                atrial[start:] = note.startswith(("(AFIB", "(AFL"))
    parts = []
    for seconds in SECONDS.get(database, ((0, len(samples) / fs),)):
        low, high = (round(second * fs) for second in seconds)
        inside, leads = (beats >= low) & (beats < high), samples[low:high].T
        marked = beats[inside] - low, ectopic[inside], atrial[low:high]
        parts.append(Record(database, label, fs, leads, *marked, ventricular - low))
    return parts


@cache
def recorded_noise(kind: str) -> Float[np.ndarray, "2 n"]:
    """NSTDB's `ma`, `em` or `bw`, at 360 Hz."""
    return wfdb.rdsamp(str(path_of("nstdb", kind)), sampto=NOISE_SAMPLES, return_res=32)[0].T
