"""The manual's figures: python -m benchmarks.figures"""

import numpy as np

import ecgjax
from benchmarks import common, recordings
from ecgjax import plotting

FIGURES = {
    "before-after.png": ("118e06", 1040, "NSTDB 118e06: ECG under recorded electrode motion"),
    "failure.png": (
        "119e06",
        790,
        "NSTDB 119e06: a beat erased at 795.4 s, and one drawn at 796.4 s",
    ),
}

if __name__ == "__main__":
    for file, (name, start, title) in FIGURES.items():
        record = recordings.record("nstdb", name)
        clean = np.asarray(ecgjax.denoise(record.leads[0], record.fs))
        trace = plotting.Trace("MLII (mV)", record.fs, record.leads[0], clean)
        plotting.save(plotting.before_and_after([trace], title, start), common.DOCS / file)
