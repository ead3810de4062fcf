"""Measurement errors on abnormal beats and rhythms: python -m benchmarks.abnormal [PART...]"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import wfdb

import ecgjax
from benchmarks import recordings
from benchmarks.common import show
from benchmarks.recordings import UNFITTED
from benchmarks.waves import FS, ludb
from training import cycles, labels, records
from training.cycles import P_ON, QRS_OFF, QRS_ON, T_OFF

# The QT database's labelled excerpts of MIT-BIH subjects that were not used in training.
UNSEEN_SUBJECTS = [f"sel{n}" for n in (103, 117, 123, 213, 221, 231, 232)]
SAME_BEAT_SECONDS = 0.15  # a detected and a labelled beat match if they are closer than this
# Changes to a cardiac cycle whose effects on the intervals are known.
CHANGES = {
    "usual": lambda cycle: cycle,
    "no P": partial(cycles.without_p, early=0.01),
    "no T": partial(cycles.without_t, kept=0, late=0.05),
    "T in two humps": partial(cycles.with_second_hump, delay=0.1, first=0.7, second=0.7, width=1),
    "QRS twice as wide": partial(cycles.time_scaled, factors=np.array([1, 1, 2, 1, 1])),
    "infant": lambda cycle: cycles.with_rest(
        cycles.time_scaled(cycle, np.full(5, 0.6)), 0.02, False
    ),
}


def _aligned_cycles(record):
    """Return each lead's normal cycles, cut at the same positions in all leads.

    The P wave and the QRS start at the earliest mark among the leads, and the QRS and the T wave
    end at the latest.
    """
    marks = np.nanmedian(record.marks, 0)
    for ends, extreme in (([P_ON, QRS_ON], np.nanmin), ([QRS_OFF, T_OFF], np.nanmax)):
        marks[:, ends] = extreme(record.marks[..., ends], 0)
    marks, present = np.maximum.accumulate(marks, -1), np.ones((len(marks), 3))
    clips = (labels.Clip(lead, record.beats, marks, present, record.odd) for lead in record.leads)
    return [[x for x in cycles.cut(clip, FS) if x.odd == 0] for clip in clips]


def shapes():
    """Print how often the measured intervals follow each of `CHANGES` in LUDB records."""
    subjects = [leads for leads in map(_aligned_cycles, ludb()) if len(leads[0]) > 3]

    def repeated(lead, change):
        return np.resize(np.concatenate([change(cycle).samples for cycle in lead]), 10 * FS)

    changed = [
        [[repeated(x, change) for x in leads] for leads in subjects] for change in CHANGES.values()
    ]
    rows = {}
    for title, leads in (("twelve leads", slice(None)), ("lead II", slice(1, 2))):
        found = ecgjax.intervals(ecgjax.delineate(np.array(changed)[:, :, leads], FS, lead_axis=2))
        pr, qrs, qt = map(np.asarray, (found.pr, found.qrs, found.qt))
        correct = [
            np.isfinite(pr[0] + qt[0]),
            np.isnan(pr[1]),
            np.isnan(qt[2]),
            np.abs(qt[3] - qt[0] - 100) < 30,
            np.abs(qrs[4] / qrs[0] - 2) < 0.3,
            (np.abs(pr[5] - 0.6 * pr[0]) < 15) & (np.abs(qt[5] - 0.6 * qt[0]) < 25),
        ]
        rows[title] = 100 * np.mean(correct, -1)
    title = f"Per cent of {len(subjects)} LUDB records whose intervals follow a change"
    show(title, pd.DataFrame(rows, [*CHANGES]).T, 0)


def unfitted_minutes(names):
    """Return the part of each named MIT-BIH record that was not used in training."""
    return [recordings.record("mitdb", name).part(*UNFITTED) for name in sorted(names)]


def _near(places, others, fs):
    return (np.abs(places[:, None] - others) < SAME_BEAT_SECONDS * fs).any(-1)


def ventricular_f1(labelled):
    """Return the F1 score, in per cent, of `Beat.ODD` as a detector of ventricular beats.

    Fusion, paced, aberrant and unknown beats are not scored.
    """
    hits = total = 0
    for record in labelled:
        waves = jax.device_get(ecgjax.delineate(record.leads, record.fs, lead_axis=0))
        true, ambiguous = (record.beats[np.isin(record.symbols, [*x])] for x in ("VE", "Ff/aQ"))
        found = waves.beat[waves.kind == ecgjax.Beat.ODD]
        hits += _near(true, found, record.fs).sum()
        total += true.size + np.sum(~_near(found, ambiguous, record.fs))
    return 200 * hits / total


def _ten_second_segments(record):
    """Return the measured intervals, labelled heart rate and beat counts of each 10 s segment."""
    width = round(10 * record.fs)
    count = record.leads.shape[1] // width
    leads = record.leads[:, : count * width].reshape(2, count, width)
    found = ecgjax.intervals(ecgjax.delineate(leads, record.fs, lead_axis=0))
    table = pd.DataFrame({name: np.asarray(x) for name, x in vars(found).items()})
    beats = pd.DataFrame({"at": record.beats, "V": record.symbols == "V"}).groupby(
        record.beats // width
    )
    table["true"] = 60 * record.fs / beats["at"].agg(lambda at: at.diff().mean())
    return table.assign(ventricular=beats["V"].sum(), usual=beats.size() - beats["V"].sum())


def rhythm():
    """Print how often the heart rate is wrong, and how often ventricular beats disturb an interval.

    Segments with three or more ventricular beats are compared with the median of the same record's
    segments that have at most one.
    """
    known = unfitted_minutes(recordings.names("mitdb"))
    rows = {}
    for title, labelled in (
        ("other minutes of fitted subjects", known),
        ("other subjects", [recordings.record("qtdb", name) for name in UNSEEN_SUBJECTS]),
    ):
        tables = [*map(_ten_second_segments, labelled)]
        segments = pd.concat(tables)
        row = {"rate off": np.abs(segments.heart_rate / segments.true - 1) > 0.1}
        row["no rate"] = segments.heart_rate.isna()
        for name, heading, limit in (
            ("qrs", "QRS off", 20),
            ("qtc", "QTc off", 40),
            ("pr", "no PR", 0),
        ):
            errors = pd.concat(
                x[name][(x.ventricular >= 3) & (x.usual >= 4)] - normal.median()
                for x in tables
                if (normal := x[name][x.ventricular <= 1]).notna().mean() > 0.5
            )
            row[heading] = errors.abs() > limit if limit else errors.isna()
        rows[title] = {heading: 100 * wrong.mean() for heading, wrong in row.items()}
        rows[title]["F1 of `ODD`"] = ventricular_f1(labelled)
    show("Spans of ten seconds of MIT-BIH, in per cent", pd.DataFrame(rows).T)


def _variability(path, annotator, fs):
    """Return RMSSD and SDNN in ms, from the intervals between consecutive normal beats.

    An interval is left out if it contains the annotation `~`, which marks a change of quality.
    """
    marks = wfdb.rdann(str(path), annotator)
    selected = np.isin(marks.symbol, [*recordings.BEAT_SYMBOLS, "~"])
    selected &= (marks.sample >= UNFITTED[0] * fs) & (marks.sample < UNFITTED[1] * fs)
    normal = np.isin(marks.symbol, [*"NLR"])[selected]
    nn = np.where(normal[1:] & normal[:-1], np.diff(marks.sample[selected]) * 1000 / fs, np.nan)
    return np.array([np.sqrt(np.nanmean(np.diff(nn) ** 2)), np.nanstd(nn)])


def variability():
    """Print the errors of RMSSD and SDNN, on records that are in sinus rhythm during `UNFITTED`."""
    paths, errors = [], {}
    for path in (recordings.folder("mitdb") / name for name in recordings.names("mitdb")):
        marks = wfdb.rdann(str(path), "atr")
        notes = pd.Series(marks.aux_note, marks.sample / marks.fs).str.strip("\0")
        rhythms = notes[notes.str.startswith("(")]
        if {*rhythms.loc[: UNFITTED[0]].iloc[-1:], *rhythms.loc[slice(*UNFITTED)]} == {"(N"}:
            paths.append(path)
    with tempfile.TemporaryDirectory() as folder:
        options = "-o", f"{folder}/table.csv", "--annotations", folder
        subprocess.run([sys.executable, "-m", "ecgjax", "measure", *paths, *options], check=True)
        for path in paths:
            header = wfdb.rdheader(str(path))
            measured = _variability(Path(folder, path.name), header.sig_name[0].lower(), header.fs)
            errors[path.name] = 100 * np.abs(measured / _variability(path, "atr", header.fs) - 1)
    table = pd.DataFrame(errors, ["RMSSD", "SDNN"]).T.agg(["median", "max"]).T
    show(f"Per cent off the labels', on {len(paths)} records in sinus rhythm", table)


def machine():
    """Print how the heart rate, QRS and QT differ from GE MUSE's on the Chapman database.

    It needs that database's measurements in chapman/measurements.csv, with the columns record,
    rate, qrs and qt.
    """
    fitted = {name for side in (False, True) for _, _, name in records.names(side)}
    table = pd.read_csv(recordings.folder("chapman") / "measurements.csv", index_col="record")
    table = table.loc[sorted(set(records.headers("chapman")) - fitted)]
    leads = np.array([wfdb.rdsamp(str(records.path_of("chapman", x)))[0] for x in table.index])
    found = ecgjax.intervals(ecgjax.delineate(leads, FS, axis=1, lead_axis=2))
    measured = {"rate": found.heart_rate, "qrs": found.qrs, "qt": found.qt}
    differences = pd.DataFrame({name: np.asarray(x) - table[name] for name, x in measured.items()})
    title = f"Against GE's MUSE on {len(table)} Chapman records, in beats a minute and ms"
    show(title, differences.agg(["mean", "std", "count"]).T)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (shapes, rhythm, variability, machine):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
