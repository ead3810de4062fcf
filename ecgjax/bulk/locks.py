"""One run at a time for each output."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ecgjax.io.atomic import scratch_prefix


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """Raise if another run has this output. The system frees the lock of a run that is killed."""
    output.parent.mkdir(parents=True, exist_ok=True)
    path = output.parent / f"{scratch_prefix(output)}lock"
    lock = filelock.FileLock(path, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"another run is writing {output}; wait for it, or choose another output with -o"
        ) from None
    try:
        yield
    finally:
        # Removing the file is safe only while it is held: filelock takes no lock on a removed file.
        # Windows refuses this, and there filelock removes the file itself.
        with suppress(OSError):
            path.unlink()
        lock.release()
