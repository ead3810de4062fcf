"""File permissions, such that no output is more readable than the inputs that it was made from."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

OWNER, GROUP, OTHERS = stat.S_IRWXU, stat.S_IRWXG, stat.S_IRWXO


class Restriction(NamedTuple):
    """An input file that not everybody may read, or a folder above it that not all may enter."""

    group: int | None  # the group that has access besides the owner, if one has
    folder: Path | None = None  # it protects an output inside it just as it does the input


Restrictions = frozenset[Restriction]


@dataclass
class _Command:
    """The state of the running command. It is global, as the umask is."""

    umask: int | None = None  # the user's own
    restrictions: Restrictions = frozenset()  # of the inputs


_command = _Command()


def restrictions_of(paths: Iterable[Path]) -> Restrictions:
    """What keeps other users from these files. A file that does not exist adds nothing."""
    files = {Path(os.path.realpath(path)) for path in paths if path.exists()}
    found = set()
    for path in files | {folder for file in files for folder in file.parents}:
        status, is_file = path.stat(), path in files
        access = status.st_mode & (0o044 if is_file else 0o011)
        if access != (0o044 if is_file else 0o011):
            found.add(
                Restriction(status.st_gid if access & GROUP else None, None if is_file else path)
            )
    return frozenset(found)


@contextmanager
def private_by_default() -> Iterator[None]:
    """For a command: whatever it creates is its owner's alone, until `apply` says otherwise."""
    before = _command.umask, _command.restrictions
    umask = os.umask(GROUP | OTHERS)
    _command.umask, _command.restrictions = umask if before[0] is None else before[0], frozenset()
    try:
        yield
    finally:
        _command.umask, _command.restrictions = before
        os.umask(umask)


def add_inputs(paths: Iterable[Path]) -> None:
    """Restrict all that the running command writes from now on. Outside one it does nothing."""
    if _command.umask is not None:
        _command.restrictions |= restrictions_of(paths)


@contextmanager
def only_inputs(paths: Iterable[Path]) -> Iterator[None]:
    """For outputs that are made from these inputs alone, among all those of the command."""
    before, _command.restrictions = _command.restrictions, restrictions_of(paths)
    try:
        yield
    finally:
        _command.restrictions = before


def apply(path: Path, target: Path, restrictions: Restrictions = frozenset()) -> None:
    """Set the group and the mode of a new file or folder, before it takes the name `target`.

    It gets the mode that the umask gives, less what the inputs or an existing `target` deny.
    """
    place, status = Path(os.path.realpath(target.parent)), path.stat()
    mode = stat.S_IMODE(status.st_mode)
    if _command.umask is not None:
        mode |= (0o777 if path.is_dir() else 0o666) & ~_command.umask
    restrictions |= _command.restrictions
    if target.is_file():
        mode &= target.stat().st_mode
        restrictions |= {x for x in restrictions_of([target]) if not x.folder}
    groups = {x.group for x in restrictions if not (x.folder and place.is_relative_to(x.folder))}
    if groups:
        mode &= ~OTHERS if _has_group(path, groups) else ~(GROUP | OTHERS)
    # FAT and some network file systems have no modes to set.
    with suppress(OSError):
        path.chmod(mode)


def make_folder(folder: Path, restrictions: Restrictions = frozenset()) -> None:
    """Create it and any missing parents. A folder that exists keeps its mode."""
    for path in reversed((folder, *folder.parents)):
        if path.is_dir():
            continue
        try:
            path.mkdir()
        except FileExistsError:
            if not path.is_dir():  # or else another run has just made it
                raise
        else:
            apply(path, path, restrictions)


def _has_group(path: Path, groups: set[int | None]) -> bool:
    """Whether the file is, or could be made, of the one group that may read all the inputs."""
    group, *others = groups
    if group is None or others:
        return False
    if path.stat().st_gid != group:
        with suppress(OSError):  # the user is no member of it
            os.chown(path, -1, group)
    return path.stat().st_gid == group
