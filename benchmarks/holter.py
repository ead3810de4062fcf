"""Time the command line on a day of three leads, and compare short windows with one long window.

python -m benchmarks.holter
"""

import binascii
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
from scipy.signal import resample_poly

import ecgjax
from benchmarks import common, recordings
from benchmarks.common import KEY, show
from ecgjax import evaluation, io
from ecgjax.evaluation.sources import without_wander

FS = 200
# The operating system counts a parent's memory towards its child's peak. So the command is started
# by this small process, which prints the command's peak memory in GiB.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "ecgjax", *sys.argv[1:]], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)
"""


def write_ishne(leads: np.ndarray, path: Path) -> None:
    head = bytearray(b"ISHNE1.0".ljust(522, b"\0"))
    struct.pack_into("<4i", head, 10, 0, leads.shape[1], 522, 522)
    struct.pack_into("<4h42x3h", head, 156, 3, 5, 6, 7, 1000, 1000, 1000)
    struct.pack_into("<h", head, 272, FS)
    struct.pack_into("<H", head, 8, binascii.crc_hqx(head[10:], 0xFFFF))
    path.write_bytes(head + np.round(1000 * leads.T).astype("<i2").tobytes())


def write_bdf(leads: np.ndarray, path: Path) -> None:
    named = zip(("I", "II", "III"), leads, strict=True)
    edfio.Bdf([edfio.BdfSignal(x, FS, label=name) for name, x in named]).write(path)


def write_wfdb(leads: np.ndarray, path: Path) -> None:
    io.write(io.Recording(tuple(io.Channel("ECG", x, FS, "mV", (1000, 0)) for x in leads)), path)


def time_and_memory(folder: str, *arguments, command: str = "denoise") -> tuple[float, float]:
    """Run an ecgjax command, and return its time in seconds and its peak memory in GiB."""
    line = sys.executable, "-c", LAUNCHER, command, *map(str, arguments), "-o", "out"
    start = time.perf_counter()
    peak = float(subprocess.check_output(line, cwd=folder))
    return time.perf_counter() - start, peak


def command_line(
    leads: np.ndarray, hours: float, write, name: str, command: str = "denoise"
) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        write(np.stack([np.resize(x, round(hours * 3600 * FS)) for x in leads]), Path(folder, name))
        spent, peak = time_and_memory(folder, name, command=command)
    return {"seconds": spent, "seconds an hour": spent / hours, "peak GiB": peak}


def main():
    print(common.hardware())
    source = io.read(recordings.folder("holter") / "16265_2h")
    first, second = (resample_poly(channel.samples, FS, 128) for channel in source.channels)
    leads = np.stack([first, second, second - first])
    formats = {"ISHNE": (write_ishne, "a.ecg"), "BDF": (write_bdf, "a.bdf")}
    formats["WFDB"] = write_wfdb, "a.hea"
    command_line(leads, 0.2, *formats["WFDB"])  # warm-up: compile and cache the programs
    rows = {
        f"{kind}, {hours} h": command_line(leads, hours, *how)
        for kind, how in formats.items()
        for hours in (6, 24)
    }
    command_line(leads, 0.2, *formats["WFDB"], "measure")
    rows["WFDB, 24 h, `measure`"] = command_line(leads, 24, *formats["WFDB"], "measure")
    show(f"ecgjax denoise, three leads at {FS} Hz", pd.DataFrame(rows).T, 2)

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
