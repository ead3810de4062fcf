"""Text files that may be compressed with gzip."""

from pathlib import Path
from typing import IO, Any, cast

from isal import igzip, isal_zlib

MAGIC, ENDING = b"\x1f\x8b\x08", ".gz"
ERRORS: Any = EOFError, igzip.BadGzipFile, isal_zlib.error  # of a file that is damaged
BLOCK = 1 << 20  # bytes


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def opened(path: Path) -> IO[bytes]:
    """For reading what it unpacks to, or the file itself if it is not gzipped."""
    return cast(IO[bytes], igzip.open(path)) if is_gzipped(path) else path.open("rb")


def is_larger(path: Path, limit: float) -> bool:
    """Whether the file, or what it unpacks to, has more than `limit` bytes.

    It unpacks the file and keeps nothing, since the size that gzip states wraps at 4 GiB.
    """
    if (size := path.stat().st_size) <= limit and is_gzipped(path):
        with opened(path) as file:
            size = 0
            while size <= limit and (block := file.read(BLOCK)):
                size += len(block)
    return size > limit


def plain_name(path: Path) -> Path:
    """Without the ending of gzip."""
    return path.with_suffix("") if path.suffix.lower() == ENDING else path


def with_addition(path: Path, addition: str) -> Path:
    """With this text before its endings: "a_2.csv.gz" for "a.csv.gz"."""
    stem = plain_name(path).stem
    return path.with_name(f"{stem}{addition}{path.name[len(stem) :]}")
