"""The speed-up from each optimisation in `execution/cpu/`: python -m benchmarks.shortcuts [NAME...]

Each one is disabled in a separate process, which is timed alternately with a process that has all
of them enabled.
"""

import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd

import ecgjax
from benchmarks import common
from ecgjax.execution import cpu

AUTO, EKS = "12 leads, `auto`", "12 leads, `eks`"
# For each shortcut: its functions in `execution.cpu`, and the workload that it speeds up most.
# "loops" has no such function, since it is a form of scan that ECGJAX_SCAN switches off.
SHORTCUTS = {
    "loops": ("", EKS),
    "fusing": ("unfused in_memory", EKS),
    "options": ("compiler_options", AUTO),
}
ROUNDS = 15


@cache
def runner(work):
    records = common.twelve_leads()[:32]
    return partial(ecgjax.denoise, records, 500, {AUTO: "auto", EKS: "eks"}[work], lead_axis=1)


def timed(work):
    return common.seconds(runner(work))


def disable(names):
    """Remove the named functions. An empty list disables "loops", and None disables nothing."""
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    if names == []:
        os.environ["ECGJAX_SCAN"] = "plain"
    for name in names or ():
        delattr(cpu, name)


def process_without(names):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), disable, (names,))


def main():
    print(common.hardware())
    os.environ["ECGJAX_CACHE"], rows, compiling = "off", {}, {}
    with process_without(None) as complete:
        for name in sys.argv[1:] or SHORTCUTS:
            functions, work = SHORTCUTS[name]
            with process_without(functions.split()) as reduced:
                times = [
                    [process.submit(timed, work).result() for process in (reduced, complete)]
                    for _ in range(1 + ROUNDS)
                ]
            first, (without, with_it) = times[0][0], np.min(times, 0)
            first /= compiling.setdefault(work, times[0][1])
            rows[name] = {"work": work, "a call": without / with_it, "the first call": first}
            print(name, rows[name], flush=True)
    common.show("Time without it, over time with it", pd.DataFrame.from_dict(rows, "index"), 2)


if __name__ == "__main__":
    main()
