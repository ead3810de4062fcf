"""Claiming room on a disk before it is written, so that a lack of it is an early, plain error."""

import errno
import os
import shutil
from pathlib import Path
from typing import IO

LIMITS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM
ZEROS = 1 << 22  # bytes at a time


def is_limit(error: BaseException) -> bool:
    """Whether a disk, a quota or a limit of the process is to blame, and not a file's content."""
    return isinstance(error, OSError) and error.errno in LIMITS


def reserve(file: IO[bytes], size: int, folder: str | Path) -> None:
    """Take `size` bytes from the file's position on. Only extending it would take none."""
    needs = f"it needs {size / 2**20:,.1f} MiB in {folder}"
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(errno.ENOSPC, f"{needs}, where {free / 2**20:,.1f} are free")
    try:
        if not _allocated(file, size):
            for start in range(0, size, ZEROS):
                file.write(bytes(min(ZEROS, size - start)))
            file.flush()
    except OSError as error:
        raise OSError(error.errno, f"{needs}: {error.strerror}") from error


def _allocated(file: IO[bytes], size: int) -> bool:
    """False where the system or the file system has no such call."""
    if not hasattr(os, "posix_fallocate"):
        return False
    try:
        os.posix_fallocate(file.fileno(), file.tell(), size)
    except OSError as error:
        if is_limit(error):
            raise
        return False
    return True
