"""The table of file formats, and the functions that read and write through it."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ecgjax.io import datasets, disk_space, gzipped, npy, permissions, rates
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
    """How a file format is recognised, read and written."""

    read: Callable[[Path, float | None], Recording | list[Recording]]
    claims: Callable[[Peek], bool] = lambda file: False  # whether the content is of this format
    max_bytes: float = math.inf  # the size limit, which also applies after gzip decompression
    # Extensions that identify the format when no format recognises the content. Outputs get the
    # first one.
    suffixes: tuple[str, ...] = ()
    write: Callable[[Recording, Path], None] | None = None
    files: Callable[[Path], list[Path]] = lambda path: [path]  # all the files of a recording


def _device(module: ModuleType, max_bytes: float) -> Format:
    return Format(module.read, module.claims, max_bytes)


# A file is read by the first format that recognises its content.
FORMATS = {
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
        table_reader.read, max_bytes=8 * GIB, suffixes=(".csv",), write=table_writer.write
    ),
    "tsv": Format(
        table_reader.read,
        max_bytes=8 * GIB,
        suffixes=(".tsv", ".txt"),
        write=table_writer.write,
        files=bids.files,
    ),
}
TABLES = "csv", "tsv"  # the formats whose extension may be followed by ".gz"
WRITABLE = [name for name, known in FORMATS.items() if known.write]  # the writable formats


def by_extension(path: Path) -> str | None:
    """Return the name of the format that the file's extension indicates, or None."""
    plain = gzipped.plain_name(path)
    names = FORMATS if plain == path else TABLES
    return next((name for name in names if plain.suffix.lower() in FORMATS[name].suffixes), None)


def by_content(path: Path) -> str | None:
    """Return the name of the format that recognises the start of the file, or None."""
    if by_extension(path) == "wfdb":
        return None
    file = peek(path)
    return next((name for name, known in FORMATS.items() if known.claims(file)), None)


def format_of(path: Path) -> str:
    """Return the name of the file's format, from its content or else from its extension."""
    if name := by_content(path) or by_extension(path):
        return name
    if datasets.container_of(path):
        raise ValueError(f"{path.name} is a data set, which `ecgjax denoise` and `measure` take")
    suffixes = ", ".join(suffix for known in FORMATS.values() for suffix in known.suffixes)
    raise ValueError(
        f"{path.name} is of no known layout, and has none of the known endings: {suffixes}"
    )


def locate(path: str | os.PathLike[str]) -> Path:
    """Return the file to open.

    A WFDB record may be given as its header, as its signal file, or as its name without extension.
    """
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
    """Read a recording from a file.

    The format is recognised from the file's content, and otherwise from its extension. The formats
    are WFDB, EDF, BDF, CSV, TSV, BIDS physiology tables, `.npy`, MATLAB, ISHNE, GE MUSE XML, HL7
    aECG, SCP-ECG, Philips XML, DICOM waveforms, and the exports of several devices. Any text format
    may be gzipped. SCP-ECG and Philips XML need `pip install 'ecgjax[formats]'`. The manual's page
    on files gives the size limit and the details of each format.

    Missing samples and gaps in a time column become NaN. In a table or a MATLAB array, a column of
    times or of sample numbers is not returned as a channel, whereas a `.npy` or a BIDS file keeps
    it. If such times contradict the sampling rate that the file states, the times are used. A
    `UserWarning` reports that contradiction, any gaps in the times, and the guesses that the reader
    had to make.

    Args:
        path: The file. A WFDB record may be given as its `.hea` header, as its signal file, or as
            its name without extension. A `.npy` file must have one or two axes: the longer is time,
            and the other has at most 64 channels.
        fs: The sampling rate in Hz, for a file that neither states it nor has a column of times.
            Otherwise it must match the file's rate for some channel within 0.1%. It also replaces
            the rate that is fitted to jittery times, makes the reader ignore times that drift or
            run backwards, and chooses among several rates that a MATLAB file states.
        part: The number of the recording to read, counted from 1. It is required for a file that
            holds several, such as LabChart's blocks, Withings' rows or MATLAB's structs.

    Returns:
        The recording, with all its channels, whether they are ECG or not. A channel of more than
        2²² samples may be memory-mapped from a temporary file in `TMPDIR`.

    Raises:
        FileNotFoundError: If `path` is neither a file nor a WFDB record.
        ValueError: If the file is empty, damaged, of an unknown format or over its format's size
            limit; if it is a data set (`.npz`, HDF5, or `.npy` with more than two axes); if the
            sampling rate is unknown or contradicts `fs`; or if `part` is needed and does not select
            a recording.

    Examples:
        >>> import numpy as np
        >>> import ecgjax
        >>> np.save("signal.npy", np.sin(np.arange(500) / 9))
        >>> (channel,) = ecgjax.io.read("signal.npy", fs=250).channels
        >>> channel.samples.shape, channel.fs
        ((500,), 250)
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
    """Read every recording in a file. The arguments are those of `read`."""
    if fs is not None and not 0 < fs < math.inf:
        raise ValueError(f"fs must be a sampling rate in Hz, not {fs}")
    path = locate(path)
    if not path.stat().st_size:
        raise ValueError(f"{path.name} is empty")
    known = FORMATS[name := format_of(path)]
    try:
        if known.max_bytes < math.inf and gzipped.is_larger(path, known.max_bytes):
            subject = "what it unpacks to" if gzipped.is_gzipped(path) else "it"
            limit = known.max_bytes / MIB
            raise ValueError(f"{subject} is larger than the limit of {limit:,.0f} MiB")
        with np.errstate(all="ignore"):
            found = known.read(path, fs)
    except Exception as error:
        if isinstance(error, PermissionError | MemoryError | Warning) or disk_space.is_limit(error):
            raise
        if type(error) is ValueError:
            raise ValueError(f"{error} (read as {name})") from error
        # A missing or corrupt field can raise any type of exception, from any library.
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
    """Write a recording to a file, in the format that the extension names.

    The file appears complete or not at all. An existing file is replaced, and missing folders are
    created. The new file is no more readable to other users than a file that it replaces, or than
    the files that the recording came from if `read` returned it.

    - WFDB (`.hea`) is written as one segment, with a `.dat` file beside the header. The samples
      have 16 bits, or 32 if a channel needs them. Names, units, comments and the start are kept.
      Annotations go into a `.note` file.
    - EDF (`.edf`) has 16 bits, and becomes EDF+ if there are annotations or gaps. A recording that
      was read from EDF keeps its header. The header holds only ASCII, so other letters are
      transliterated with a warning. EDF has no missing value, so gaps and the padding of the last
      data record are annotated as `missing in signal N`, which `read` turns back into NaN.
    - A table (`.csv` or `.tsv`, optionally followed by `.gz`) has a header and a time column in
      seconds, and no preamble. A BIDS name, which ends in `_physio.tsv.gz`, gives a table without
      header or time column, and a JSON sidecar.
    - An array (`.npy`) has the shape `(samples, channels)`, or the layout of the `.npy` file that
      the recording was read from. It holds no names, units or sampling rate.

    Only WFDB stores comments, and only WFDB and EDF store annotations and the start. The patient
    fields of an input and the preamble of a table are never written to another format.

    Args:
        recording: The recording. For a table or an array, all its channels must have the same
            sampling rate and length.
        path: The file to write. Before the extension, the name of a WFDB record may hold only ASCII
            letters, digits, `-` and `_`.

    Raises:
        ValueError: If the extension names no writable format, the recording has no samples, or the
            format cannot hold the recording or its name.

    Examples:
        >>> import numpy as np
        >>> import ecgjax
        >>> lead = ecgjax.io.Channel("II", np.sin(np.arange(500) / 9), fs=250, unit="mV")
        >>> ecgjax.io.write(ecgjax.io.Recording((lead,)), "record.hea")
        >>> [(channel.name, channel.unit) for channel in ecgjax.io.read("record").channels]
        [('II', 'mV')]
    """
    if (writer := FORMATS[by_extension(Path(path)) or "mat"].write) is None:
        endings = ", ".join(FORMATS[name].suffixes[0] for name in WRITABLE)
        raise ValueError(
            f"ecgjax does not write {Path(path).name}; the known endings are {endings}"
        )
    if not any(len(channel.samples) for channel in recording.channels):
        raise ValueError("the recording has no samples to write")
    with staged(path, restrictions=recording.extras.get("restrictions", frozenset())) as partial:
        writer(recording, partial)
