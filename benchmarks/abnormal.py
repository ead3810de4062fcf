"""What is measured of hearts that are not normal: python -m benchmarks.abnormal [PART...]"""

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

# The QT database's labelled excerpts of MIT-BIH subjects that training has not met at all.
STRANGERS = [f"sel{n}" for n in (103, 117, 123, 213, 221, 231, 232)]
SAME_BEAT_SECONDS = 0.15
CHANGES = {
    "usual": lambda cycle: cycle,
    "no P": partial(cycles.without_p, early=0.01),
    "no T": partial(cycles.without_t, kept=0, late=0.05),
    "T in two humps": partial(cycles.with_second_hump, delay=0.1, first=0.7, second=0.7, width=1),
    "QRS twice as wide": partial(cycles.paced, factors=np.array([1, 1, 2, 1, 1])),
    "infant": lambda cycle: cycles.with_rest(cycles.paced(cycle, np.full(5, 0.6)), 0.02, False),
}


def _common_cycles(record):
    """Each lead's cycles, all cut by the earliest start and the latest end among the leads."""
    marks = np.nanmedian(record.marks, 0)
    for ends, extreme in (([P_ON, QRS_ON], np.nanmin), ([QRS_OFF, T_OFF], np.nanmax)):
        marks[:, ends] = extreme(record.marks[..., ends], 0)
    marks, present = np.maximum.accumulate(marks, -1), np.ones((len(marks), 3))
    clips = (labels.Clip(lead, record.beats, marks, present, record.odd) for lead in record.leads)
    return [[x for x in cycles.cut(clip, FS) if x.odd == 0] for clip in clips]


def shapes():
    hearts = [leads for leads in map(_common_cycles, ludb()) if len(leads[0]) > 3]

    def repeated(lead, change):
        return np.resize(np.concatenate([change(cycle).samples for cycle in lead]), 10 * FS)

    changed = [
        [[repeated(x, change) for x in leads] for leads in hearts] for change in CHANGES.values()
    ]
    rows = {}
    for title, leads in (("twelve leads", slice(None)), ("lead II", slice(1, 2))):
        found = ecgjax.intervals(ecgjax.delineate(np.array(changed)[:, :, leads], FS, lead_axis=2))
        pr, qrs, qt = map(np.asarray, (found.pr, found.qrs, found.qt))
        right = [
            np.isfinite(pr[0] + qt[0]),
            np.isnan(pr[1]),
            np.isnan(qt[2]),
            np.abs(qt[3] - qt[0] - 100) < 30,
            np.abs(qrs[4] / qrs[0] - 2) < 0.3,
            (np.abs(pr[5] - 0.6 * pr[0]) < 15) & (np.abs(qt[5] - 0.6 * qt[0]) < 25),
        ]
        rows[title] = 100 * np.mean(right, -1)
    title = f"Per cent of {len(hearts)} LUDB records whose intervals follow a change"
    show(title, pd.DataFrame(rows, [*CHANGES]).T, 0)


def unfitted_minutes(names):
    return [recordings.record("mitdb", name).part(*UNFITTED) for name in sorted(names)]


def _near(places, others, fs):
    return (np.abs(places[:, None] - others) < SAME_BEAT_SECONDS * fs).any(-1)


def ventricular_f1(labelled):
    """In per cent. Fused, paced, aberrant and unknown beats may be called either."""
    hits = total = 0
    for record in labelled:
        waves = jax.device_get(ecgjax.delineate(record.leads, record.fs, lead_axis=0))
        true, either = (record.beats[np.isin(record.symbols, [*x])] for x in ("VE", "Ff/aQ"))
        ours = waves.beat[waves.kind == ecgjax.Beat.ODD]
        hits += _near(true, ours, record.fs).sum()
        total += true.size + np.sum(~_near(ours, either, record.fs))
    return 200 * hits / total


def _spans(record):
    """The intervals of each ten seconds, with the labels' heart rate and counts of beats."""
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
    known = unfitted_minutes(recordings.names("mitdb"))
    rows = {}
    for title, labelled in (
        ("other minutes of fitted subjects", known),
        ("other subjects", [recordings.record("qtdb", name) for name in STRANGERS]),
    ):
        tables = [*map(_spans, labelled)]
        spans = pd.concat(tables)
        row = {"rate off": np.abs(spans.heart_rate / spans.true - 1) > 0.1}
        row["no rate"] = spans.heart_rate.isna()
        for name, heading, limit in (
            ("qrs", "QRS off", 20),
            ("qtc", "QTc off", 40),
            ("pr", "no PR", 0),
        ):
            apart = pd.concat(
                x[name][(x.ventricular >= 3) & (x.usual >= 4)] - calm.median()
                for x in tables
                if (calm := x[name][x.ventricular <= 1]).notna().mean() > 0.5
            )
            row[heading] = apart.abs() > limit if limit else apart.isna()
        rows[title] = {heading: 100 * wrong.mean() for heading, wrong in row.items()}
        rows[title]["F1 of `ODD`"] = ventricular_f1(labelled)
    show("Spans of ten seconds of MIT-BIH, in per cent", pd.DataFrame(rows).T)


def _variability(path, annotator, fs):
    """RMSSD and SDNN in ms, from the intervals between two `N` with no `~` between them."""
    marks = wfdb.rdann(str(path), annotator)
    counts = np.isin(marks.symbol, [*recordings.BEAT_SYMBOLS, "~"])
    counts &= (marks.sample >= UNFITTED[0] * fs) & (marks.sample < UNFITTED[1] * fs)
    normal = np.isin(marks.symbol, [*"NLR"])[counts]
    nn = np.where(normal[1:] & normal[:-1], np.diff(marks.sample[counts]) * 1000 / fs, np.nan)
    return np.array([np.sqrt(np.nanmean(np.diff(nn) ** 2)), np.nanstd(nn)])


def variability():
    """On the records that are in sinus rhythm throughout those seconds."""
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
            ours = _variability(Path(folder, path.name), header.sig_name[0].lower(), header.fs)
            errors[path.name] = 100 * np.abs(ours / _variability(path, "atr", header.fs) - 1)
    table = pd.DataFrame(errors, ["RMSSD", "SDNN"]).T.agg(["median", "max"]).T
    show(f"Per cent off the labels', on {len(paths)} records in sinus rhythm", table)


def machine():
    """Needs that database's table as chapman/measurements.csv: record, rate, qrs and qt."""
    fitted = {name for side in (False, True) for _, _, name in records.names(side)}
    table = pd.read_csv(recordings.folder("chapman") / "measurements.csv", index_col="record")
    table = table.loc[sorted(set(records.headers("chapman")) - fitted)]
    leads = np.array([wfdb.rdsamp(str(records.path_of("chapman", x)))[0] for x in table.index])
    found = ecgjax.intervals(ecgjax.delineate(leads, FS, axis=1, lead_axis=2))
    ours = {"rate": found.heart_rate, "qrs": found.qrs, "qt": found.qt}
    apart = pd.DataFrame({name: np.asarray(x) - table[name] for name, x in ours.items()})
    title = f"Against GE's MUSE on {len(table)} Chapman records, in beats a minute and ms"
    show(title, apart.agg(["mean", "std", "count"]).T)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (shapes, rhythm, variability, machine):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
