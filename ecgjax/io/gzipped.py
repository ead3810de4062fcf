"""Text files that may be compressed with gzip."""

from pathlib import Path
from typing import IO, Any, cast

from isal import igzip, isal_zlib

MAGIC, ENDING = b"\x1f\x8b\x08", ".gz"
ERRORS: Any = EOFError, igzip.BadGzipFile, isal_zlib.error  # what a damaged file raises
BLOCK = 1 << 20  # bytes that are decompressed at a time


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def opened(path: Path) -> IO[bytes]:
    """Open a file for reading bytes, and decompress it if it is gzipped."""
    return cast(IO[bytes], igzip.open(path)) if is_gzipped(path) else path.open("rb")


def is_larger(path: Path, limit: float) -> bool:
    """Return whether the file or its decompressed content has more than `limit` bytes.

    The content is decompressed, counted and discarded, since gzip stores its size modulo 4 GiB.
    """
    if (size := path.stat().st_size) <= limit and is_gzipped(path):
        with opened(path) as file:
            size = 0
            while size <= limit and (block := file.read(BLOCK)):
                size += len(block)
    return size > limit


def plain_name(path: Path) -> Path:
    """Return the path without a final ".gz"."""
    return path.with_suffix("") if path.suffix.lower() == ENDING else path


def with_stem_suffix(path: Path, addition: str) -> Path:
    """Insert `addition` before the extensions: "a.csv.gz" and "_2" give "a_2.csv.gz"."""
    stem = plain_name(path).stem
    return path.with_name(f"{stem}{addition}{path.name[len(stem) :]}")
