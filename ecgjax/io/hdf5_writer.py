"""Writing HDF5 in a process of its own, since HDF5 can crash once a write has failed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

import numpy as np

from ecgjax.io import boxes, hdf5, hdf5_filters, hdf5_gzip
from ecgjax.io.npy_array import NpyArray


def begin(source: Path, name: str, dtype: np.dtype, target: Path) -> None:
    """Copy all of the file but this dataset's samples, which will be of the type `dtype`."""
    _run("begin", str(source), name, str(target), dtype.str)


def finish(samples: NpyArray, name: str, target: Path) -> None:
    _run("finish", str(samples.path), name, str(target))


def _run(*words: str) -> None:
    # The process finds its modules where this one does, and -P keeps it from the current folder's.
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=json.dumps(words).encode(),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    if not done.returncode:
        return
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    said = done.stdout.decode(errors="replace") or "".join(lines[-1:])
    if (found := re.search(r"(?i)errno (?:= )?(\d+)", said)) and (code := int(found[1])):
        raise OSError(code, f"its output could not be written: {os.strerror(code)}")
    raise ValueError(
        f"its output could not be written: {said or f'HDF5 ended with status {done.returncode}'}"
    )


def _work(step: str, source: str, name: str, target: str, dtype: str = "") -> None:
    """No file is closed by `with`, which would also close it after an error."""
    from ecgjax.io import hdf5_copy

    hdf5_filters.load_plugins()
    if step == "begin":
        return hdf5_copy.create(Path(source), name, np.dtype(dtype), Path(target))
    file = hdf5.opened(Path(target), "r+", libver=hdf5_copy.VERSIONS)
    dataset = file[name]
    boxes.copy(NpyArray(Path(source)), hdf5_gzip.quickest(dataset), dataset.chunks)
    file.flush()
    file.close()


def _fail(error: BaseException | None) -> NoReturn:
    """Tell the cause, and leave before HDF5 tries to close anything."""
    os.write(sys.stdout.fileno(), str(error).encode(errors="replace"))
    os._exit(1)


if __name__ == "__main__":
    sys.excepthook = lambda kind, error, trace: _fail(error)
    # h5py also writes as it lets go of an object, where it cannot raise.
    sys.unraisablehook = lambda unraisable: _fail(unraisable.exc_value)
    _work(*json.load(sys.stdin))
