"""The table of file formats, and reading and writing through it."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ecgjax.io import edf, mat, npy, table, wfdb_record
from ecgjax.io.atomic import staged
from ecgjax.io.recording import Recording


class Format(NamedTuple):
    suffixes: tuple[str, ...]  # the first is the one that is written
    read: Callable[[Path, float | None], Recording]
    write: Callable[[Recording, Path], None] | None
    files: Callable[[Path], list[Path]] = lambda path: [path]  # all that make up a recording


FORMATS = {
    "wfdb": Format((".hea",), wfdb_record.read, wfdb_record.write, wfdb_record.files),
    "edf": Format((".edf",), edf.read, edf.write),
    "csv": Format((".csv",), table.read, table.write),
    "tsv": Format((".tsv", ".txt"), table.read, table.write),
    "npy": Format((".npy",), npy.read, npy.write),
    "mat": Format((".mat",), mat.read, None, mat.files),
}


def format_of(path: Path) -> str:
    for name, known in FORMATS.items():
        if path.suffix.lower() in known.suffixes:
            return name
    suffixes = ", ".join(suffix for known in FORMATS.values() for suffix in known.suffixes)
    raise ValueError(f"{path.name} has none of the known endings: {suffixes}")


def locate(path: str | os.PathLike[str]) -> Path:
    """The file to open. A WFDB record may be named by its header, its signal file or neither."""
    path = Path(path)
    if not path.is_file() and Path(f"{path}.hea").is_file():
        return Path(f"{path}.hea")
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file or a WFDB record")
    header = path.with_suffix(".hea")
    return header if path.suffix.lower() in (".dat", ".mat") and header.is_file() else path


def read(path: str | os.PathLike[str], *, fs: float | None = None) -> Recording:
    """Read a recording. `fs` is for a file that does not state its sampling rate."""
    if fs is not None and not 0 < fs < math.inf:
        raise ValueError(f"fs must be a sampling rate in Hz, not {fs}")
    path = locate(path)
    if not path.stat().st_size:
        raise ValueError(f"{path.name} is empty")
    recording = FORMATS[format_of(path)].read(path, fs)
    rates = sorted({channel.fs for channel in recording.channels})
    if fs and rates and not any(math.isclose(fs, rate, rel_tol=1e-3) for rate in rates):
        raise ValueError(f"it states a rate of {rates[-1]:g} Hz, not the {fs:g} Hz that were given")
    return recording


def write(recording: Recording, path: str | os.PathLike[str]) -> None:
    """Write in the format that the ending names (.hea for WFDB), whole or not at all."""
    name = format_of(Path(path))
    if (writer := FORMATS[name].write) is None:
        raise ValueError(f"ecgjax reads {name} files but does not write them")
    if not any(len(channel.samples) for channel in recording.channels):
        raise ValueError("the recording has no samples to write")
    with staged(path) as partial:
        writer(recording, partial)
