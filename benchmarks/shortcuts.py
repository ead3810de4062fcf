"""What each of a CPU's shortcuts earns: python -m benchmarks.shortcuts [NAME...]

Each is taken away in a process of its own, which then takes turns with one that has them all.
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
# Each one's functions in `execution.cpu`, and the work that it serves most. The loops have none:
# they are a form of scan.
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


def take_away(names):
    warnings.simplefilter("ignore", ecgjax.SignalWarning)
    if names == []:
        os.environ["ECGJAX_SCAN"] = "plain"
    for name in names or ():
        delattr(cpu, name)


def process_without(names):
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), take_away, (names,))


def main():
    print(common.hardware())
    os.environ["ECGJAX_CACHE"], rows, compiling = "off", {}, {}
    with process_without(None) as whole:
        for name in sys.argv[1:] or SHORTCUTS:
            functions, work = SHORTCUTS[name]
            with process_without(functions.split()) as lacking:
                times = [
                    [process.submit(timed, work).result() for process in (lacking, whole)]
                    for _ in range(1 + ROUNDS)
                ]
            first, (without, with_it) = times[0][0], np.min(times, 0)
            first /= compiling.setdefault(work, times[0][1])
            rows[name] = {"work": work, "a call": without / with_it, "the first call": first}
            print(name, rows[name], flush=True)
    common.show("Time without it, over time with it", pd.DataFrame.from_dict(rows, "index"), 2)


if __name__ == "__main__":
    main()
