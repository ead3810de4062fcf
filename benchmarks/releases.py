"""Compare this checkout's speed with another's: python -m benchmarks.releases FOLDER [PART...]

`git worktree add FOLDER COMMIT` creates the other checkout. Each checkout runs in its own
processes, and the two are timed alternately.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import common
from benchmarks.common import best_times, show

HERE = Path(__file__).parents[1]
WORKER = """
import sys, warnings, jax, numpy, ecgjax
warnings.simplefilter("ignore")
records, half_hour = numpy.load(sys.argv[1]).values()
streams = {name: ecgjax.Stream(360, name) for name in ("diff-ekf", "auto")}
chunks = numpy.split(half_hour[:8640], 240)
for line in sys.stdin:
    jax.block_until_ready(eval(line))
    print(flush=True)
"""
CALLS = {
    "64 records of 12 leads, `auto`": "ecgjax.denoise(records, 500, lead_axis=1)",
    "the same, `eks`": "ecgjax.denoise(records, 500, 'eks', lead_axis=1)",
    "one signal of 10 s": "[ecgjax.denoise(x, 500) for x in records[:, 1]]",
    "`detect_peaks`, half an hour": "[ecgjax.detect_peaks(half_hour, 360) for _ in range(4)]",
    "a stream, `diff-ekf`": "[*map(streams['diff-ekf'].push, chunks)]",
    "a stream, `auto`": "[*map(streams['auto'].push, chunks)]",
}
PROCESSES = {
    "a first result, with an empty cache": common.FIRST_RESULT,
    "compiling the gradient": common.GRADIENT.format(None),
}


@contextmanager
def worker(folder: Path, data: Path):
    """Yield a function that evaluates an expression in the checkout `folder`, and waits for it."""
    line, environment = [sys.executable, "-c", WORKER, data], os.environ | {"ECGJAX_CACHE": "off"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(line, cwd=folder, env=environment, text=True, **pipes) as process:

        def run(expression: str) -> None:
            print(expression, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise SystemExit(f"{folder} failed at {expression}")

        yield run


def median_ratio(time_both) -> float:
    """Return the other checkout's time divided by this one's, as the median of three trials."""
    return float(np.median([other / this for this, other in (time_both() for _ in range(3))]))


def calls(other: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "data.npz"), common.twelve_leads(), common.half_an_hour())
        with worker(HERE, data) as run_here, worker(other, data) as run_other:
            ratios = {}
            for title, x in CALLS.items():
                runners = {0: partial(run_here, x), 1: partial(run_other, x)}
                ratios[title] = median_ratio(partial(best_times, runners, 5))
            return ratios


def processes(other: Path) -> dict[str, float]:
    def time_both(script: str) -> list[float]:
        return [common.process_seconds(script, cwd=at) for at in (HERE, other)]

    return {title: median_ratio(partial(time_both, x)) for title, x in PROCESSES.items()}


if __name__ == "__main__":
    print(common.hardware())
    folder, wanted = Path(sys.argv[1]), sys.argv[2:]
    if not (folder / "ecgjax").is_dir():
        raise SystemExit(f"{folder} is no checkout of ecgjax")
    for part in (calls, processes):
        if part.__name__ in (wanted or [part.__name__]):
            show("Times as fast, as the median of three", pd.DataFrame({"×": part(folder)}), 2)
