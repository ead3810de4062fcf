"""One run at a time for each output."""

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

NO_FLOCK = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """Raise if another run has this output. The system frees the lock of a run that is killed."""
    permissions.make_folder(output.parent)
    path = output.parent / f"{scratch_prefix(output)}lock"
    lock = filelock.FileLock(path, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(_is_taken(output)) from None
    except PermissionError:
        if not path.exists():
            raise
        raise ValueError(_is_taken(output, path)) from None  # it is another user's
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
    if not lock.is_locked:
        path.unlink(missing_ok=True)
        with _locked_by_a_file(output):
            yield
        return
    try:
        permissions.apply(path, output)  # so that whoever may write the output may take the lock
        yield
    finally:
        # Removing the file is safe only while it is held: filelock takes no lock on a removed file.
        # Windows refuses this, and there filelock removes the file itself.
        with suppress(OSError):
            path.unlink()
        lock.release()


@contextmanager
def _locked_by_a_file(output: Path) -> Iterator[None]:
    """For a file system with no `flock`, where the lock is a file that names its process.

    filelock takes over that of a killed run on this machine. It cannot judge another machine's.
    """
    path = output.parent / f"{scratch_prefix(output)}pid"
    # One attempt removes a stale lock, and the next takes it.
    lock = filelock.SoftFileLock(path, timeout=0.2)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(_is_taken(output, path)) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def temporary_folder(output: Path) -> Iterator[Path]:
    """A folder in TMPDIR for the run that has this output's lock. A killed run's is removed."""
    digest = hashlib.sha256(os.fsencode(output.resolve())).hexdigest()
    name = Path(tempfile.gettempdir(), f"ecgjax-{digest[:16]}")
    Leftovers().remove(name)
    with tempfile.TemporaryDirectory(prefix=scratch_prefix(name)) as folder:
        yield Path(folder)


def _is_taken(output: Path, maybe_stale: Path | None = None) -> str:
    message = f"another run is writing {output}; wait for it, or choose another output with -o"
    return f"{message}. If that run is over, delete {maybe_stale}" if maybe_stale else message
