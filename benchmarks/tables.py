"""The time to read a gzipped CSV file, and the time and memory to reject one that is too large.

python -m benchmarks.tables
"""

import gzip
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from ecgjax import io
from ecgjax.io.formats import FORMATS

FS, MEMBER = 250, 1 << 26  # in Hz, and the unpacked bytes of one gzip member


def refusal(path: Path) -> None:
    """Try to read a gzip file that unpacks to twice the size limit for CSV."""
    members = int(2 * FORMATS["csv"].max_bytes) // MEMBER
    with path.open("wb") as file:
        with gzip.open(member := path.with_name("member.gz"), "wb") as packer:
            packer.writelines([b"0\n" * (MEMBER >> 7)] * 64)
        file.writelines([member.read_bytes()] * members)
    start = time.perf_counter()
    try:
        io.read(path, fs=FS)
    except ValueError as error:
        seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
        print(f"{members * MEMBER >> 30} GiB in {path.stat().st_size >> 20} MiB: {error}")
        print(f"  after {seconds:.1f} s, with a peak of {usage.ru_maxrss >> 10} MiB")


def reading(path: Path, rows: int) -> None:
    leads = np.random.default_rng(0).normal(size=(rows, 2))
    columns = np.c_[np.arange(rows) / FS, leads]
    np.savetxt(path, columns, "%.3f", ",", header="time (s),I,II", comments="")
    start = time.perf_counter()
    io.read(path)
    print(f"{rows:>9,} rows: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        refusal(Path(folder, "large.csv.gz"))
        for count in (20_000, 200_000, 2_000_000):
            reading(Path(folder, "table.csv.gz"), count)
