"""Reserving disk space before writing, so that a full disk gives an early and clear error."""

import errno
import os
import shutil
from pathlib import Path
from typing import IO

# The errors for a full disk, an exceeded quota, a file that is too large, and a lack of memory.
LIMITS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM
ZEROS = 1 << 22  # zero bytes that are written at a time where space cannot be allocated directly


def is_limit(error: BaseException) -> bool:
    """Return whether a resource limit caused the error, rather than the content of a file."""
    return isinstance(error, OSError) and error.errno in LIMITS


def reserve(file: IO[bytes], size: int, folder: str | Path) -> None:
    """Allocate `size` bytes on the disk, starting at the file's current position.

    Merely extending the file would make it sparse, and reserve nothing. `folder` holds the file.
    """
    needs = f"it needs {size / 2**20:,.1f} MiB in {folder}"
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(errno.ENOSPC, f"{needs}, where {free / 2**20:,.1f} are free")
    try:
        if not _try_fallocate(file, size):
            for start in range(0, size, ZEROS):
                file.write(bytes(min(ZEROS, size - start)))
            file.flush()
    except OSError as error:
        raise OSError(error.errno, f"{needs}: {error.strerror}") from error


def _try_fallocate(file: IO[bytes], size: int) -> bool:
    """Allocate with `posix_fallocate`. Return False if the system or the file system lacks it."""
    if not hasattr(os, "posix_fallocate"):
        return False
    try:
        os.posix_fallocate(file.fileno(), file.tell(), size)
    except OSError as error:
        if is_limit(error):
            raise
        return False
    return True
