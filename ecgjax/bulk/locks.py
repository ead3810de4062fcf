"""File locks that let only one run at a time write each output."""

import errno
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ecgjax.io import permissions
from ecgjax.io.atomic import Leftovers, scratch_prefix

# The errors with which a file system says that it does not support `flock`.
NO_FLOCK = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """Hold the lock on `output`, or raise ValueError if another run holds it.

    The operating system releases the lock of a process that is killed.
    """
    permissions.make_folder(output.parent)
    path = output.parent / f"{scratch_prefix(output)}lock"
    lock = filelock.FileLock(path, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(_busy_message(output)) from None
    except PermissionError:
        if not path.exists():
            raise
        raise ValueError(_busy_message(output, path)) from None  # another user's lock file
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
    if not lock.is_locked:
        path.unlink(missing_ok=True)
        with _pid_file_lock(output):
            yield
        return
    try:
        permissions.apply(path, output)  # anyone who may write the output may take the lock
        yield
    finally:
        # Remove the file before releasing the lock. That order is safe, because filelock does not
        # accept a lock on a removed file. On Windows the removal fails, and filelock does it.
        with suppress(OSError):
            path.unlink()
        lock.release()


@contextmanager
def _pid_file_lock(output: Path) -> Iterator[None]:
    """Lock `output` with a file that holds the process ID, where `flock` is unavailable.

    filelock takes over a stale lock from a process on this machine. It cannot tell whether a
    process on another machine is still alive.
    """
    path = output.parent / f"{scratch_prefix(output)}pid"
    # The timeout allows two attempts: the first removes a stale lock, and the second acquires it.
    lock = filelock.SoftFileLock(path, timeout=0.2)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(_busy_message(output, path)) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def temporary_folder(output: Path) -> Iterator[Path]:
    """Yield a scratch folder in TMPDIR, after removing those of killed runs with this output.

    The caller must hold the lock on `output`.
    """
    digest = hashlib.sha256(os.fsencode(output.resolve())).hexdigest()
    name = Path(tempfile.gettempdir(), f"ecgjax-{digest[:16]}")
    Leftovers().remove(name)
    with tempfile.TemporaryDirectory(prefix=scratch_prefix(name)) as folder:
        yield Path(folder)


def _busy_message(output: Path, maybe_stale: Path | None = None) -> str:
    message = f"another run is writing {output}; wait for it, or choose another output with -o"
    return f"{message}. If that run is over, delete {maybe_stale}" if maybe_stale else message
