"""Draw the manual's before-and-after figures: python -m benchmarks.figures"""

import numpy as np

import ecgjax
from benchmarks import common, recordings
from ecgjax import plotting

# For each file: the database, the record, the lead, the start in seconds, and the title.
FIGURES = {
    "before-after.png": (
        "mitdb",
        "209",
        0,
        1028,
        "MIT-BIH 209, with the noise that it was recorded with",
    ),
    "failure.png": (
        "nstdb",
        "119e06",
        0,
        1614,
        "NSTDB 119e06: a beat erased at 1619.2 s, and one invented at 1619.7 s",
    ),
}

if __name__ == "__main__":
    for file, (database, name, lead, start, title) in FIGURES.items():
        record = recordings.record(database, name)
        samples = record.leads[lead]
        distrusted = np.asarray(ecgjax.quality(samples, record.fs)) < 0.5
        spans = np.flatnonzero(np.diff(distrusted, prepend=False, append=False)).reshape(-1, 2)
        clean = np.asarray(ecgjax.denoise(samples, record.fs))
        trace = plotting.Trace("mV", record.fs, samples, clean, spans / record.fs)
        plotting.save(plotting.before_and_after([trace], title, start), common.DOCS / file)
