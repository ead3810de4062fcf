"""Writing HDF5 in a process of its own, since HDF5 can crash once a write has failed."""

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

FAILED = 3  # the exit status of a process that has printed the cause


def begin(source: Path, name: str, dtype: np.dtype, target: Path) -> None:
    """Copy all of the file but this dataset's samples, which will be of the type `dtype`."""
    _run("begin", str(source), name, str(target), dtype.str)


def finish(samples: NpyArray, name: str, target: Path) -> None:
    _run("finish", str(samples.path), name, str(target))


def _run(*words: str) -> None:
    # The process finds its modules where this one does, and -P keeps it from the current folder's.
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
    """No file is closed by `with`, which would also close it after an error."""
    from ecgjax.io.hdf5 import copying

    filters.load_plugins()
    if step == "begin":
        return copying.create(Path(source), name, np.dtype(dtype), Path(target))
    file = files.opened(Path(target), "r+", libver=copying.VERSIONS)
    dataset = file[name]
    boxes.copy(NpyArray(Path(source)), chunks.quickest(dataset), dataset.chunks)
    file.flush()
    file.close()


def _fail(error: BaseException | None) -> NoReturn:
    """Tell the cause, and leave before HDF5 tries to close anything."""
    cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
    os.write(sys.stdout.fileno(), cause.encode(errors="replace"))
    os._exit(FAILED)


if __name__ == "__main__":
    sys.excepthook = lambda kind, error, trace: _fail(error)
    # h5py also writes as it lets go of an object, where it cannot raise.
    sys.unraisablehook = lambda unraisable: _fail(unraisable.exc_value)
    _work(*json.load(sys.stdin))
