"""The README's figure: python -m benchmarks.figures"""

import numpy as np

import ecgjax
from benchmarks import common, recordings
from ecgjax import plotting

if __name__ == "__main__":
    record = recordings.record("nstdb", "119e06")
    lead = record.leads[0]
    trace = plotting.Trace(
        "MLII (mV)", record.fs, lead, np.asarray(ecgjax.denoise(lead, record.fs))
    )
    title = "NSTDB 119e06: normal and ventricular beats under recorded electrode motion"
    plotting.save(plotting.before_and_after([trace], title, 790), common.DOCS / "before-after.png")
