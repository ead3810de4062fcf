"""Detecting changes to files from their metadata, without reading their content."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple


class Stamp(NamedTuple):
    """The metadata of a file that changes when the file is modified or replaced."""

    size: int
    modified: int  # the modification time, in ns
    inode: int


Stamps = dict[Path, Stamp]


class InputChanged(ValueError):
    """An input changed during the run, so its output could mix old and new data."""


def stamps_of(paths: Iterable[Path]) -> Stamps:
    """Return the stamp of each of these files that exists."""
    found = {path: path.stat() for path in paths if path.exists()}
    return {path: Stamp(x.st_size, x.st_mtime_ns, x.st_ino) for path, x in found.items()}


def fingerprint(settings: object, stamps: Stamps) -> str:
    """Return a hash that changes when the settings or one of the files change."""
    # Inodes are left out, because some file systems renumber them at each mount.
    state = repr((settings, [(stamp.size, stamp.modified) for stamp in stamps.values()]))
    return hashlib.sha256(state.encode()).hexdigest()


def check_unchanged(before: Stamps) -> None:
    """Raise InputChanged if any file no longer has the stamp that it had before."""
    now = stamps_of(before)
    for path, stamp in before.items():
        if now.get(path) != stamp:
            raise InputChanged(f"{path.name} changed during the run; run it again")


@contextmanager
def unchanged(paths: Iterable[Path]) -> Iterator[None]:
    """Raise InputChanged on exit if any of these files has changed since entry."""
    before = stamps_of(paths)
    yield
    check_unchanged(before)
