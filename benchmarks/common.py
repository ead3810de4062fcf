"""Shared clips, noise, timers and table printing. None of this data was used in training."""

import os
import platform
import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import signal

from benchmarks import recordings
from ecgjax import evaluation, io
from ecgjax.evaluation import sources
from ecgjax.execution.spreading import CORES

KEY = jax.random.key(0)
TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]
DOCS = Path(__file__).parents[1] / "docs"

# Scripts that are timed in a new process.
SIGNAL = "import numpy; x = numpy.sin(numpy.arange(5000) / 130) ** 200\n"
FIRST_RESULT = SIGNAL + "import ecgjax; ecgjax.denoise(x, 500).block_until_ready()"
GRADIENT = """
import jax, ecgjax
loss = lambda x: (ecgjax.denoise(x, 128) ** 2).sum()
signals = jax.ShapeDtypeStruct((8, 3840), "float32")
jax.jit(jax.grad(loss), compiler_options={!r}).lower(signals).compile()
"""


def normal_clips(per_subject: int) -> np.ndarray:
    """Return 30 s clips at 128 Hz of the ten NSRDB subjects, from their QT database excerpts."""
    clips = []
    for name in recordings.names("nsrdb"):
        lead = signal.resample_poly(recordings.record("qtdb", f"sel{name}").leads[0], 128, 250)
        clips += [*sources.without_wander(lead, 128)[: per_subject * 3840].reshape(-1, 3840)]
    return np.array(clips)


def arrhythmia_clips(starts=(660, 1020)) -> list[recordings.Record]:
    """Return 30 s of each MIT-BIH record's first lead, for each of `starts` in seconds.

    The default starts lie in the minutes that were not used in training.
    """
    clips = []
    for record in recordings.records("mitdb"):
        clean = record._replace(leads=sources.without_wander(record.leads[:1], record.fs))
        clips += [clean.part(start, start + 30) for start in starts]
    return clips


@cache
def twelve_leads() -> np.ndarray:
    """Return 64 PTB-XL records of 10 s at 500 Hz, or synthetic ones if PTB-XL is missing."""
    try:
        folder = recordings.folder("ptbxl")
    except SystemExit:
        print("\nNo recordings were found, so these are synthetic")
        clean = evaluation.synthetic_ecg(KEY, 500, 10, count=64).signal
        clean = clean[:, None] * np.linspace(-1, 2, 12)[:, None]
        added = evaluation.noise(KEY, "pink", clean.shape, 500)
        return np.float32(evaluation.mix(clean, added, 15))
    names = sorted(str(path.relative_to(folder).with_suffix("")) for path in folder.rglob("*.hea"))
    return np.array([recordings.record("ptbxl", name).leads for name in names[:64]])


def half_an_hour() -> np.ndarray:
    """Return 30 minutes of one MIT-BIH lead at 360 Hz, or synthetic ECG if MIT-BIH is missing."""
    try:
        return recordings.records("mitdb")[0].leads[0]
    except SystemExit:
        clean = evaluation.synthetic_ecg(KEY, 360, 1800).signal[0]
        return np.asarray(evaluation.mix(clean, evaluation.noise(KEY, "pink", clean.shape, 360), 5))


@cache
def recorded_noise(fs: float) -> dict[str, np.ndarray]:
    folder = recordings.folder("nstdb")
    return {kind: sources.recorded_noise(io.read(folder / kind), fs) for kind in sources.RECORDED}


def seconds(function, repeats: int = 1) -> float:
    """Return the shortest time of `repeats` calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def process_seconds(script, cache="off", cwd=None):
    """Return the seconds that `script` takes in a new process.

    `cache` is the only source of compiled programs: a folder, or "off" for none.
    """
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "ECGJAX_CACHE": cache}
    run = partial(subprocess.run, env=environment, cwd=cwd, check=True, stdout=subprocess.DEVNULL)
    return seconds(lambda: run([sys.executable, "-c", script]).returncode)


def best_times(runners, rounds=5):
    """Return the shortest time of each runner in seconds, after one warm-up call.

    The runners alternate, so a temporary slowdown of the machine affects all of them equally.
    """
    for run in runners.values():
        seconds(run)
    times = [{name: seconds(run) for name, run in runners.items()} for _ in range(rounds)]
    return pd.DataFrame(times).min()


@contextmanager
def one_core():
    """Pin every thread of this process to one core. This works only on Linux."""
    cores = os.sched_getaffinity(0)

    def allow(cores):
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    allow({min(cores)})
    try:
        yield
    finally:
        allow(cores)


def peak_bytes(function) -> int:
    """Return the peak memory that Python and NumPy allocate during a call, in bytes.

    XLA's own memory is not counted. It is that of one tile, whatever the size of the batch.
    """
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    cpu = f"{names[0] if names else platform.processor()}, {CORES} cores"
    return f"{cpu}; device {jax.devices()[0].device_kind}; JAX {jax.__version__}"


def show(title: str, table: pd.DataFrame, digits: int = 1) -> None:
    """Print a Markdown table."""

    def cell(value) -> str:
        if value != value:
            return ""
        if isinstance(value, tuple):
            return " ".join(map(str, value))
        return f"{value:.{digits}f}" if isinstance(value, float | np.floating) else str(value)

    rows = [["", *map(cell, table.columns)], ["---"] * (1 + table.shape[1])]
    rows += [[cell(name), *map(cell, row)] for name, *row in table.itertuples()]
    print(f"\n{title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)
