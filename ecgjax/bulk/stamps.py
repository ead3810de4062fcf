"""Telling whether files have changed, without reading them."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple


class Stamp(NamedTuple):
    size: int
    modified: int  # ns
    inode: int


Stamps = dict[Path, Stamp]


class InputChanged(ValueError):
    """What was made from it may be partly of the old file and partly of the new."""


def stamps_of(paths: Iterable[Path]) -> Stamps:
    found = {path: path.stat() for path in paths if path.exists()}
    return {path: Stamp(x.st_size, x.st_mtime_ns, x.st_ino) for path, x in found.items()}


def state_of(recipe: object, stamps: Stamps) -> str:
    """It changes when the recipe or one of the files does."""
    # Without the inodes, which some file systems number anew each time they are mounted.
    state = repr((recipe, [(stamp.size, stamp.modified) for stamp in stamps.values()]))
    return hashlib.sha256(state.encode()).hexdigest()


def check_unchanged(before: Stamps) -> None:
    now = stamps_of(before)
    for path, stamp in before.items():
        if now.get(path) != stamp:
            raise InputChanged(f"{path.name} changed during the run; run it again")


@contextmanager
def unchanged(paths: Iterable[Path]) -> Iterator[None]:
    """Raise at the end if one of these files is no longer what it was at the start."""
    before = stamps_of(paths)
    yield
    check_unchanged(before)
