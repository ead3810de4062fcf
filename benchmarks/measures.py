"""Errors and speed of `measure`, and the cost of the clinical metrics in a sweep.

python -m benchmarks.measures [PART...]

No weight or constant was fitted to these subjects.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import ecgjax
from benchmarks import common, recordings, waves
from benchmarks.accuracy import with_noise
from benchmarks.common import KEY, TWELVE, best_times, show
from ecgjax import evaluation
from ecgjax.evaluation import clinical, scoring
from ecgjax.evaluation.sources import without_wander
from ecgjax.model.boundaries import MARKS

FS = 500
AMPLITUDES = {"p": "P", "r": "R", "t": "T", "st_j": "ST at J", "st_60": "ST at J + 60 ms"}
BEFORE, LATER = 10, 30  # samples: 20 ms before the QRS, and 60 ms after it

measure = partial(ecgjax.measure, fs=FS, lead_axis=1, leads=TWELVE)


def at_marks(lead, marks):
    """Read `AMPLITUDES` at the cardiologists' marks, and return their medians over the beats."""
    rows = [[np.nan] * len(AMPLITUDES)]
    for beat in (dict(zip(MARKS, row, strict=True)) for row in marks):
        if beat["qrs_on"] >= BEFORE and beat["qrs_off"] + LATER < lead.size:
            on, off = int(beat["qrs_on"]), int(beat["qrs_off"])
            x = lead - lead[on - BEFORE : on].mean()
            p, t = (x[int(at)] if at >= 0 else np.nan for at in (beat["p_peak"], beat["t_peak"]))
            rows.append([p, x[on : off + 1].max(), t, x[off], x[off + LATER]])
    return np.nanmedian(rows, 0)


def amplitude_errors(records, leads):
    """Return the absolute errors of `measure` in µV, for each of `AMPLITUDES`.

    An error is NaN where the cardiologists marked a wave that `measure` did not find.
    """
    reference = np.array([[*map(at_marks, record.leads, record.marks)] for record in records])
    found, by_amplitude = measure(leads), np.moveaxis(reference, -1, 0)
    return {
        title: 1000 * np.abs(np.asarray(getattr(found, name)) - expected)[np.isfinite(expected)]
        for (name, title), expected in zip(AMPLITUDES.items(), by_amplitude, strict=True)
    }


def amplitudes():
    records = waves.ludb()
    clean, rows = np.array([record.leads for record in records]), {}
    noisy = with_noise(clean.reshape(-1, 10 * FS), "ma", 6, FS).reshape(clean.shape)
    for title, leads in {"as recorded": clean, "`ma` at 6 dB": noisy}.items():
        errors = amplitude_errors(records, leads).items()
        rows[f"{title}: median"] = {k: np.nanmedian(x) for k, x in errors}
        rows[f"{title}: 95th percentile"] = {k: np.nanpercentile(x, 95) for k, x in errors}
        rows[f"{title}: % NaN"] = {k: 100 * np.isnan(x).mean() for k, x in errors}
    show(f"Absolute errors in µV, in 12 leads of {len(records)} LUDB records", pd.DataFrame(rows).T)


def axis_errors():
    """Return the absolute differences from GE MUSE's QRS and T axes, in degrees."""
    folder = recordings.folder("chapman")
    names = sorted(path.stem for path in folder.glob("score/*.hea"))
    muse = pd.read_csv(folder / "measurements.csv", index_col="record").loc[names]
    found = measure(np.array([recordings.record("chapman", f"score/{x}").leads for x in names]))
    difference = found.to_frame()[["qrs_axis", "t_axis"]] - muse[["qrs_axis", "t_axis"]].to_numpy()
    return ((difference + 180) % 360 - 180).abs()


def axes():
    errors = axis_errors()
    table = {"median difference": errors.median(), "% over 30°": 100 * (errors > 30).mean()}
    table |= {"% missing": 100 * errors.isna().mean()}
    show(f"Degrees from MUSE's axes, in {len(errors)} Chapman records", pd.DataFrame(table))


def speed():
    batch, rows = common.twelve_leads(), {}
    plain = {"`delineate`": partial(ecgjax.delineate, fs=FS, lead_axis=1), "`measure`": measure}
    for title, wrapped in {"a plain call": lambda f: f, "under `jit`": jax.jit}.items():
        rows[title] = best_times({name: partial(wrapped(f), batch) for name, f in plain.items()}, 3)
    _show_ratio("Seconds for 64 records of 12 leads", rows)


def sweep_speed():
    leads, rows = without_wander(common.twelve_leads()[:, 1], FS), {}
    every = [*scoring.WAVEFORM, *clinical.NAMES]
    cases = {
        "`auto`, 2 noises, 4 SNRs": {},
        "`auto`, 1 noise, 1 SNR": {"noises": ["white"], "snrs": [0]},
        "`bandpass`, 2 noises, 4 SNRs": {"methods": ["bandpass"]},
    }
    for title, options in cases.items():
        run = partial(evaluation.sweep, KEY, leads, FS, **options)
        rows[title] = best_times({"without": run, "with": partial(run, metrics=every)}, 3)
    _show_ratio("Seconds for a sweep of 64 leads, without and with the clinical metrics", rows)


def _show_ratio(title, rows):
    table = pd.DataFrame(rows).T
    show(title, table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0]), 2)


if __name__ == "__main__":
    print(common.hardware())
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (amplitudes, axes, speed, sweep_speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
