"""Writing HDF5 in a subprocess, since the HDF5 library can crash after a write has failed."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

import numpy as np

from ecgjax.io import boxes
from ecgjax.io.hdf5 import chunks, files, filters
from ecgjax.io.npy_array import NpyArray

FAILED = 3  # the exit status of a subprocess that failed and printed the cause


def begin(source: Path, name: str, dtype: np.dtype, target: Path) -> None:
    """Copy the file, except for the samples of the dataset `name`, which gets the type `dtype`."""
    _run("begin", str(source), name, str(target), dtype.str)


def finish(samples: NpyArray, name: str, target: Path) -> None:
    """Write the samples into the empty dataset that `begin` has created."""
    _run("finish", str(samples.path), name, str(target))


def _run(*words: str) -> None:
    # The subprocess gets this process's module path. -P keeps the current folder off that path.
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=json.dumps(words),
        encoding="utf-8",
        errors="replace",
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    if not done.returncode:
        return
    if done.returncode == FAILED:
        raise OSError(f"its output could not be written: {done.stdout}")
    cause = "".join(done.stderr.splitlines()[-1:]) or f"HDF5 ended with status {done.returncode}"
    raise OSError(f"its output could not be written: {cause}")


def _work(step: str, source: str, name: str, target: str, dtype: str = "") -> None:
    """Run one step in the subprocess.

    Files are not opened in `with` blocks, since closing one after an error can crash HDF5.
    """
    from ecgjax.io.hdf5 import copying

    filters.load_plugins()
    if step == "begin":
        return copying.create(Path(source), name, np.dtype(dtype), Path(target))
    file = files.opened(Path(target), "r+", libver=copying.VERSIONS)
    dataset = file[name]
    boxes.copy(NpyArray(Path(source)), chunks.fastest(dataset), dataset.chunks)
    file.flush()
    file.close()


def _fail(error: BaseException | None) -> NoReturn:
    """Print the cause, and exit before HDF5 tries to close anything."""
    cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
    os.write(sys.stdout.fileno(), cause.encode(errors="replace"))
    os._exit(FAILED)


if __name__ == "__main__":
    sys.excepthook = lambda kind, error, trace: _fail(error)
    # h5py also writes when it finalises an object, where it cannot raise an exception.
    sys.unraisablehook = lambda unraisable: _fail(unraisable.exc_value)
    _work(*json.load(sys.stdin))
