"""Errors and speed of `delineate` on unseen subjects: python -m benchmarks.waves [PART...]"""

import sys
import warnings
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
from scipy import signal

import ecgjax
from benchmarks import common, peers, recordings, unseen
from benchmarks.accuracy import with_noise
from benchmarks.common import best_times, show
from ecgjax.model.boundaries import MARKS
from training import labels, records

SCORED = {"p_on": "P start", "p_off": "P end", "qrs_on": "QRS start", "qrs_off": "QRS end"}
SCORED |= {"t_off": "T end"}
FOUND = {"p_on": "P found", "qrs_on": "QRS found", "t_off": "T found"}
FS, WITHIN = 500, 75  # in Hz, and the most samples between two marks that match
INTERVALS = ("pr", "qrs", "qt")


@cache
def ludb():
    """Return the LUDB records that training does not use, with the cardiologists' marks."""
    fitted = {name for side in (False, True) for _, _, name in records.names(side)}
    names = sorted(set(records.headers("ludb")) - fitted)
    return [labels.by_cardiologists(records.path_of("ludb", name)) for name in names]


def compare(found, marked):
    """Return F1 scores in per cent and RMS errors in ms, against the cardiologists' marks.

    `found` maps each mark's name to a row of positions for each lead of the records in `marked`.
    """
    leads, figures = [lead for record in marked for lead in record.marks], {}
    for name, title in SCORED.items():
        errors, wrong = [], 0
        for detected, lead in zip(found[name], leads, strict=True):
            reference = lead[:, MARKS.index(name)]
            detected, reference = (np.asarray(x)[np.isfinite(x)] for x in (detected, reference))
            offsets = detected[:, None] - reference
            near = np.abs(offsets) <= WITHIN
            first, last = np.nanmin(lead, initial=np.inf), np.nanmax(lead, initial=0)
            inside = (detected > first) & (detected < last)
            wrong += np.sum(~near.any(0)) + np.sum(inside & ~near.any(1))
            errors += [*offsets[near]]
        if name in FOUND:
            figures[FOUND[name]] = 200 * len(errors) / (2 * len(errors) + wrong)
        figures[title] = 1000 / FS * np.sqrt(np.mean(np.square(errors)))
    return figures


def marks_of(leads, **options):
    waves = ecgjax.delineate(leads, FS, **options)
    return {name: np.reshape(getattr(waves, name), (-1, waves.r.shape[-1])) for name in SCORED}


def errors():
    clean = np.array([record.leads for record in ludb()])
    noisy = {
        f"`{kind}` at 6 dB": with_noise(clean.reshape(-1, 10 * FS), kind, 6, FS).reshape(
            clean.shape
        )
        for kind in ("ma", "em")
    }
    rows = {}
    for title, leads in ({"as recorded": clean} | noisy).items():
        rows[title] = compare(marks_of(leads), ludb())
        rows[f"{title}, with `lead_axis`"] = compare(marks_of(leads, lead_axis=1), ludb())
    show(f"{len(clean)} LUDB records", pd.DataFrame(rows).T)


def as_waves(marks, beats, fs):
    """Wrap marks in `Waves`, as if `delineate` had found them and every beat were normal.

    `marks` maps each mark's name to an array of shape (leads, beats).
    """
    kinds = np.full(beats.size, ecgjax.Beat.USUAL.value)
    rr, recorded = np.diff(beats, prepend=np.nan), np.ptp(beats, keepdims=True)
    private = {"_rr": rr, "_recorded": recorded, "_fs": fs, "_lead_axis": -2}
    return ecgjax.Waves(**marks, beat=beats, kind=kinds, _fraction=0 * beats, **private)


def intervals():
    clean = np.array([record.leads for record in ludb()])
    waves = ecgjax.delineate(clean, FS, lead_axis=1)
    downsampled = ecgjax.delineate(signal.resample_poly(clean, 1, 5, axis=-1), FS / 5, lead_axis=1)
    references = []
    for record in ludb():  # the cardiologists' marks go through `intervals` too
        marks = dict(zip(MARKS, np.moveaxis(record.marks, -1, 0), strict=True))
        marked = as_waves(marks | {"r": marks["qrs_on"]}, record.beats, FS)
        references.append(ecgjax.intervals(marked))
    rows = {}
    for name in INTERVALS:
        both = (getattr(ecgjax.intervals(x), name) for x in (waves, downsampled))
        measured, at_100 = map(np.asarray, both)
        error = measured - np.array([getattr(one, name) for one in references])
        rows[name.upper()] = (
            np.nanmean(error),
            np.nanstd(error),
            np.nanmedian(np.abs(at_100 - measured)),
        )
    headings = "mean error", "deviation", "median change at 100 Hz"
    show("Intervals of twelve leads, in ms", pd.DataFrame(rows, headings).T)


def share_with_p(wanted):
    """Return the fraction of beats with a P wave in Chapman's lead II, for any `wanted` label."""
    leads = [record.leads[1] for tags, record in unseen.unseen("chapman") if tags & wanted]
    waves = ecgjax.delineate(np.array(leads), FS)
    return np.isfinite(waves.p_on).sum() / np.isfinite(waves.r).sum()


def absent():
    """Print how often a P wave is marked, in rhythms and beats that have one and that do not."""
    shares = {"atrial fibrillation": {"AFIB"}, "sinus rhythm": {"SR", "SB", "ST"}}
    shares = {title: 100 * share_with_p(wanted) for title, wanted in shares.items()}
    has_p = []
    for record in (record.part(*recordings.UNFITTED) for record in recordings.records("mitdb")):
        waves = jax.device_get(ecgjax.delineate(record.leads[0], record.fs))
        apart = np.abs(waves.r[:, None] - record.beats[record.symbols == "V"])
        has_p += [*np.isfinite(waves.p_on[(apart < 0.15 * record.fs).any(-1)])]
    shares["ventricular beats"] = 100 * np.mean(has_p)
    show("Beats with a P wave", pd.DataFrame({"per cent": shares}))


def speed():
    batch = common.twelve_leads()
    few = peers.neurokit(batch[:16, 1], FS)
    beats = [ecgjax.detect_peaks(lead, FS) for lead in few]
    runners = {
        "`delineate`": partial(ecgjax.delineate, batch, FS),
        "`delineate`, with `lead_axis`": partial(ecgjax.delineate, batch, FS, lead_axis=1),
        "NeuroKit2's `dwt`, given clean signals and beats": partial(peers.dwt, few, beats, FS),
    }
    times = best_times(runners, 3) / [batch[..., 0].size, batch[..., 0].size, len(few)]
    table = pd.DataFrame({"ms a lead": 1000 * times, "× NeuroKit2": times.iloc[-1] / times})
    show("64 records of 12 leads", table)


if __name__ == "__main__":
    print(common.hardware())
    warnings.simplefilter("ignore")
    for part in (errors, intervals, absent, speed):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
