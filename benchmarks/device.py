"""Check and time the library on JAX's default device: python -m benchmarks.device [--records N]

The benchmark generates its own signals, and needs no library for files or tables. Each row of the
printed table runs in its own process, so a crash in one does not stop the others. Several rows
compile at once, and are then timed one at a time. The exit status is 1 if any row failed.
"""

import argparse
import multiprocessing
import os
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack
from functools import cache

# The processes share the device, so none may reserve its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax  # noqa: E402

from benchmarks.device_rows import LEADS, ROWS, SAMPLES  # noqa: E402
from ecgjax.execution.scans import forms  # noqa: E402
from ecgjax.execution.spreading import CORES  # noqa: E402

# A timing is repeated until it has taken SECONDS in total, within the limits on the repeats.
MAX_PROCESSES, MIN_REPEATS, MAX_REPEATS, SECONDS = 8, 2, 10, 1.0


@cache
def prepared(name: str, records: int):
    warnings.filterwarnings("ignore", module="numba")
    return ROWS[name](records)


def check(name: str, records: int) -> str:
    return prepared(name, records).agreement


def milliseconds(name: str, records: int) -> dict[str, float]:
    return {title: 1000 * best_seconds(run) for title, run in prepared(name, records).timed.items()}


def best_seconds(run) -> float:
    times = []
    while len(times) < MIN_REPEATS or (len(times) < MAX_REPEATS and sum(times) < SECONDS):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


def describe_device() -> str:
    device, version = jax.devices()[0], jax.__version__
    return f"{device.device_kind}, {CORES} cores, JAX {version}, scans: {forms.current().value}"


def new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def run_together(names: list[str], records: int) -> list[str]:
    """Check these rows in parallel, time and print each, and return the names that failed."""
    failed = []
    with ExitStack() as stack:
        processes = {name: stack.enter_context(new_process()) for name in names}
        checks = {name: processes[name].submit(check, name, records) for name in names}
        wait(checks.values())
        for name, process in processes.items():
            try:
                agreement = checks[name].result()
                times = process.submit(milliseconds, name, records).result()
                cell = "; ".join(f"{title}: {ms:.1f}" for title, ms in times.items())
                print(f"| {name} | {agreement} | {cell} |", flush=True)
            except Exception as error:
                traceback.print_exc()
                print(f"| {name} | FAILED: {type(error).__name__} | |", flush=True)
                failed.append(name)
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"rows, of: {', '.join(ROWS)}")
    parser.add_argument("--records", type=int, default=512)
    options, start = parser.parse_args(), time.perf_counter()
    if unknown := set(options.names) - set(ROWS):
        parser.error(f"there is no row {unknown.pop()!r}")
    with new_process() as process:
        print(process.submit(describe_device).result())
    print(f"{options.records} records × {LEADS} leads × {SAMPLES} samples\n")
    print("| | Agreement | Times in ms |\n| --- | --- | --- |", flush=True)
    names, failed, size = options.names or [*ROWS], [], min(CORES, MAX_PROCESSES)
    for first in range(0, len(names), size):
        failed += run_together(names[first : first + size], options.records)
    seconds = time.perf_counter() - start
    print(f"\n{len(names) - len(failed)} of {len(names)} rows agree, in {seconds:.0f} s")
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
