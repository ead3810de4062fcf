"""A day of two leads from the command line, and windows against the whole.

python -m benchmarks.holter
"""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import ecgjax
from benchmarks import common, recordings
from benchmarks.common import KEY, show
from ecgjax import evaluation, io
from ecgjax.evaluation.sources import without_wander


def command_line(source: io.Recording, hours: float, folder: Path) -> dict[str, float]:
    length = round(hours * 3600 * source.channels[0].fs)
    leads = [dataclasses.replace(c, samples=np.resize(c.samples, length)) for c in source.channels]
    io.write(io.Recording(tuple(leads)), folder / "day.hea")
    command = [sys.executable, "-m", "ecgjax", "denoise", folder / "day.hea", "-o", folder / "out"]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
    assert status == 0, "ecgjax denoise failed"
    spent = time.perf_counter() - start
    return {"seconds": spent, "seconds an hour": spent / hours, "peak GiB": usage.ru_maxrss / 2**20}


def main():
    print(common.hardware())
    source = io.read(recordings.folder("holter") / "16265_2h")
    with tempfile.TemporaryDirectory() as folder:
        command_line(source, 0.2, Path(folder))  # compiles, and keeps the programs
        rows = {f"{hours} h": command_line(source, hours, Path(folder)) for hours in (6, 12, 24)}
    show("ecgjax denoise, two leads at 128 Hz", pd.DataFrame(rows).T, 2)

    clean = without_wander(source.channels[0].samples, 128)[: 48 * 120 * 128].reshape(48, -1)
    methods = {
        f"{seconds} s": lambda x, fs, seconds=seconds: ecgjax.denoise(x, fs, window=seconds)
        for seconds in (30, 120)
    }
    table = evaluation.sweep(KEY, clean, 128, methods=methods, noises=["white"], snrs=[0, 10])
    means = table.pivot_table("snr_improvement", "method", "snr")
    show("Two minutes in windows or whole: SNR improvement (dB) by input SNR", means, 2)


if __name__ == "__main__":
    main()
