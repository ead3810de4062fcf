"""Time `ecgjax denoise` on an HDF5 data set, plain and gzipped, against `denoise` in memory.

python -m benchmarks.data_set [RECORDS...]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy.signal import resample_poly

import ecgjax
from benchmarks import common
from benchmarks.holter import time_and_memory

FS, SAMPLES, IN_MEMORY = 400, 4096, 1024


def records():
    """Return records in the layout of CODE-15%: (records, time, leads), padded with zeros."""
    leads = resample_poly(common.twelve_leads(), FS, 500, axis=-1)
    leads = np.pad(leads, ((0, 0), (0, 0), ((SAMPLES - leads.shape[-1]) // 2,) * 2))
    return np.resize(leads.mT, (IN_MEMORY, SAMPLES, 12)).astype(np.float32)


def command_line(batch, count, compression):
    """Write `count` records to a file, and return its size and the command's time and peak memory.

    With compression, h5py chooses the chunks, and each of them spans hundreds of records.
    """
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder, "set.hdf5"), "w") as file:
            shape = count, *batch.shape[1:]
            tracings = file.create_dataset("tracings", shape, batch.dtype, compression=compression)
            step = (tracings.chunks or batch.shape)[0]
            for first in range(0, count, step):
                rows = np.arange(first, min(first + step, count))
                tracings[first : first + step] = batch[rows % len(batch)]
        spent, peak = time_and_memory(folder, path.name, "--fs", FS, "--axes", "record,time,lead")
        return {"GiB": path.stat().st_size / 2**30, "seconds": spent, "peak GiB": peak}


def main():
    print(common.hardware())
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    batch, rows = records(), {}

    def in_memory():
        start = time.perf_counter()
        ecgjax.denoise(batch, FS, axis=1, lead_axis=2).block_until_ready()
        return (time.perf_counter() - start) / len(batch)

    in_memory(), command_line(batch, 64, None)  # warm-up: compile and cache the programs
    for count in map(int, sys.argv[1:] or (2_000, 20_000)):
        for name, compression in {"plain": None, "gzip": "gzip"}.items():
            before, row, after = in_memory(), command_line(batch, count, compression), in_memory()
            share = count * (before + after) / 2 / row["seconds"]
            rows[f"{count}, {name}"] = row | {"share of the speed": share}
    common.show(f"Records of {SAMPLES} samples and 12 leads", pd.DataFrame(rows).T, 2)


if __name__ == "__main__":
    main()
