"""Reading the PhysioNet records that training uses.

records.toml lists them in groups, by database and label. A record's label is "atrial" (atrial
fibrillation or flutter), "ventricular" (a ventricular arrhythmia), "unreadable" or "other". Every
twelfth record of a group is held out: it is used for validation and not for training.
"""

import os
import tomllib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from jaxtyping import Bool, Float, Int

# The spans, in seconds, that training reads from each long record. Evaluation uses other spans.
SECONDS = {"mitdb": ((0, 540), (1320, 1805)), "qtdb": ((120, 895),)}
# Training reads only this first half of each noise in the MIT-BIH Noise Stress Test Database
# (NSTDB). Evaluation uses the second half.
NOISE_SAMPLES = 325_000
# The WFDB annotation symbols of all beats, and of the beats that do not count as ectopic: normal,
# bundle branch block and paced.
BEATS, USUAL_BEATS = list("NLRBAaJSVrFejnE/fQ"), list("NLR/")

# The most records to read from each group, or None for all. `--trial` sets it to a small number.
records_per_group: int | None = None


class Record(NamedTuple):
    """One recording, or one span of a long recording, with its annotations."""

    database: str
    label: str
    fs: float
    leads: Float[np.ndarray, "leads n"]
    # The annotated QRS positions, in samples; empty if there are none.
    beats: Int[np.ndarray, " beats"]
    ectopic: Bool[np.ndarray, " beats"]
    atrial: Bool[np.ndarray, " n"]  # true at the samples in atrial fibrillation or flutter
    # The positions of the annotated ventricular beats. Some may lie outside this span.
    ventricular: Int[np.ndarray, " some"] = np.zeros(0, int)


@cache
def headers(database: str) -> dict[str, Path]:
    """Return the path of each WFDB header below the database's folder, by record name."""
    folder = Path(os.environ.get("ECGJAX_DATA", "../shared/data")) / database
    return {header.stem: header for header in folder.rglob("*.hea")}


def path_of(database: str, name: str) -> Path:
    """Return a record's path without a suffix. It may lie at any depth in its database's folder."""
    if name not in headers(database):
        raise SystemExit(f"{database}/{name} is missing below ECGJAX_DATA; see docs/training.md")
    return headers(database)[name].with_suffix("")


def names(held_out: bool) -> list[tuple[str, str, str]]:
    """Return (database, label, record name) for the held-out records, or for the training ones."""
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
    """Read a record, and return one `Record` for each of its spans in `SECONDS`, or one for all."""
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
    """Return NSTDB's `ma` (muscle), `em` (electrode motion) or `bw` (wander) noise, at 360 Hz."""
    return wfdb.rdsamp(str(path_of("nstdb", kind)), sampto=NOISE_SAMPLES, return_res=32)[0].T
