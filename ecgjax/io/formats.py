"""The table of file formats, and reading and writing through it."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ecgjax.io import datasets, gzipped, npy, permissions, rates, room
from ecgjax.io.atomic import staged
from ecgjax.io.devices import (
    aecg,
    biopac_acq,
    biopac_mat,
    biopac_text,
    dicom,
    ishne,
    labchart_mat,
    labchart_text,
    muse,
    openbci,
    opensignals,
    philips,
    polar,
    scp,
    serial_log,
    shimmer,
    withings,
)
from ecgjax.io.edf import reader as edf_reader
from ecgjax.io.edf import writer as edf_writer
from ecgjax.io.matlab import matfile
from ecgjax.io.matlab import reader as matlab_reader
from ecgjax.io.peek import Peek, peek
from ecgjax.io.recording import Recording
from ecgjax.io.tables import bids
from ecgjax.io.tables import reader as table_reader
from ecgjax.io.tables import writer as table_writer
from ecgjax.io.wfdb import record as wfdb_record
from ecgjax.io.wfdb import writer as wfdb_writer
from ecgjax.io.wfdb.header import sibling

MIB, GIB = 1 << 20, 1 << 30


class Format(NamedTuple):
    read: Callable[[Path, float | None], Recording | list[Recording]]
    claims: Callable[[Peek], bool] = lambda file: False  # by its content
    most_bytes: float = math.inf
    suffixes: tuple[str, ...] = ()  # that suffice where no content is known; the first is written
    write: Callable[[Recording, Path], None] | None = None
    files: Callable[[Path], list[Path]] = lambda path: [path]  # all that make up a recording


def _device(module: ModuleType, most_bytes: float) -> Format:
    return Format(module.read, module.claims, most_bytes)


FORMATS = {  # the first that claims a file has it
    "wfdb": Format(
        wfdb_record.read, suffixes=(".hea",), write=wfdb_writer.write, files=wfdb_record.files
    ),
    "edf": Format(edf_reader.read, edf_reader.claims, suffixes=(".edf",), write=edf_writer.write),
    "bdf": Format(edf_reader.read, edf_reader.claims_bdf, suffixes=(".bdf",)),
    "npy": Format(npy.read, npy.claims, suffixes=(".npy",), write=npy.write),
    "ISHNE": _device(ishne, 64 * GIB),
    "DICOM": _device(dicom, 256 * MIB),
    "MUSE XML": _device(muse, 64 * MIB),
    "HL7 aECG": _device(aecg, 256 * MIB),
    "Philips XML": _device(philips, 16 * MIB),
    "SCP-ECG": Format(scp.read, scp.claims, 4 * MIB, (".scp",)),
    "BIOPAC .mat": _device(biopac_mat, 8 * GIB),
    "LabChart .mat": _device(labchart_mat, 8 * GIB),
    "mat": Format(
        matlab_reader.read, matfile.is_matlab, 8 * GIB, (".mat",), files=matlab_reader.files
    ),
    "BIOPAC .acq": Format(biopac_acq.read, biopac_acq.claims, GIB, (".acq",)),
    "BIOPAC text": _device(biopac_text, 2 * GIB),
    "LabChart text": _device(labchart_text, 2 * GIB),
    "OpenSignals": _device(opensignals, 2 * GIB),
    "Shimmer": _device(shimmer, 2 * GIB),
    "Polar": _device(polar, 2 * GIB),
    "OpenBCI": _device(openbci, 2 * GIB),
    "Withings": _device(withings, 256 * MIB),
    "serial log": _device(serial_log, 2 * GIB),
    "csv": Format(
        table_reader.read, most_bytes=8 * GIB, suffixes=(".csv",), write=table_writer.write
    ),
    "tsv": Format(
        table_reader.read,
        most_bytes=8 * GIB,
        suffixes=(".tsv", ".txt"),
        write=table_writer.write,
        files=bids.files,
    ),
}
TABLES = "csv", "tsv"  # which may be gzipped
WRITTEN = [name for name, known in FORMATS.items() if known.write]


def by_ending(path: Path) -> str | None:
    plain = gzipped.plain_name(path)
    names = FORMATS if plain == path else TABLES
    return next((name for name in names if plain.suffix.lower() in FORMATS[name].suffixes), None)


def by_content(path: Path) -> str | None:
    if by_ending(path) == "wfdb":
        return None
    file = peek(path)
    return next((name for name, known in FORMATS.items() if known.claims(file)), None)


def format_of(path: Path) -> str:
    if name := by_content(path) or by_ending(path):
        return name
    if datasets.kind_of(path):
        raise ValueError(f"{path.name} is a data set, which `ecgjax denoise` and `measure` take")
    suffixes = ", ".join(suffix for known in FORMATS.values() for suffix in known.suffixes)
    raise ValueError(
        f"{path.name} is of no known layout, and has none of the known endings: {suffixes}"
    )


def locate(path: str | os.PathLike[str]) -> Path:
    """The file to open. A WFDB record may be named by its header, its signal file or neither."""
    path = Path(path)
    if not path.is_file():
        if path.name and (header := sibling(path, f"{path.name}.hea")).is_file():
            return header
        raise FileNotFoundError(f"{path} is not a file or a WFDB record")
    header = sibling(path, f"{path.stem}.hea")
    return header if path.suffix.lower() in (".dat", ".mat") and header.is_file() else path


def read(
    path: str | os.PathLike[str], *, fs: float | None = None, part: int | None = None
) -> Recording:
    """Read a recording. `fs` is for a file that does not state its sampling rate.

    `part` chooses, from 1, among the recordings or blocks of a file that holds several.
    """
    found = read_all(path, fs)
    if part is None and len(found) == 1:
        return found[0]
    if part is None or part not in range(1, len(found) + 1):
        raise ValueError(
            f"it holds {len(found)} recordings or blocks; choose one with part=, from 1"
        )
    return found[part - 1]


def read_all(path: str | os.PathLike[str], fs: float | None) -> list[Recording]:
    if fs is not None and not 0 < fs < math.inf:
        raise ValueError(f"fs must be a sampling rate in Hz, not {fs}")
    path = locate(path)
    if not path.stat().st_size:
        raise ValueError(f"{path.name} is empty")
    known = FORMATS[name := format_of(path)]
    try:
        if known.most_bytes < math.inf and gzipped.is_larger(path, known.most_bytes):
            subject = "what it unpacks to" if gzipped.is_gzipped(path) else "it"
            limit = known.most_bytes / MIB
            raise ValueError(f"{subject} is larger than the limit of {limit:,.0f} MiB")
        with np.errstate(all="ignore"):
            found = known.read(path, fs)
    except Exception as error:
        if isinstance(error, PermissionError | MemoryError | Warning) or room.is_limit(error):
            raise
        if type(error) is ValueError:
            raise ValueError(f"{error} (read as {name})") from error
        # A field that is absent or absurd surfaces as any kind of error, in any library.
        cause = (
            f"it lacks {error}"
            if isinstance(error, KeyError)
            else f"{type(error).__name__}: {error}"
        )
        raise ValueError(f"it is damaged, or no whole {name} file: {cause}") from error
    if not (recordings := [found] if isinstance(found, Recording) else found):
        raise ValueError("it holds no recording")
    restrictions = permissions.restrictions_of(known.files(path))
    for recording in recordings:
        stated = sorted({channel.fs for channel in recording.channels})
        if not all(0 < rate < math.inf for rate in stated):
            raise ValueError(f"it states an impossible sampling rate: {stated}")
        rates.check_given(fs, stated)
        recording.extras["restrictions"] = restrictions
    return recordings


def write(recording: Recording, path: str | os.PathLike[str]) -> None:
    """Write in the format that the ending names (.hea for WFDB), whole or not at all.

    The file is no more readable than one that the recording was read from, or that it replaces.
    """
    if (writer := FORMATS[by_ending(Path(path)) or "mat"].write) is None:
        endings = ", ".join(FORMATS[name].suffixes[0] for name in WRITTEN)
        raise ValueError(
            f"ecgjax does not write {Path(path).name}; the known endings are {endings}"
        )
    if not any(len(channel.samples) for channel in recording.channels):
        raise ValueError("the recording has no samples to write")
    with staged(path, restrictions=recording.extras.get("restrictions", frozenset())) as partial:
        writer(recording, partial)
