"""Setting file permissions so that no output is more readable than its inputs."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

OWNER, GROUP, OTHERS = stat.S_IRWXU, stat.S_IRWXG, stat.S_IRWXO


class Restriction(NamedTuple):
    """A limit on who can read an input.

    It comes from an input file that not everybody may read, or from a folder above that file that
    not everybody may enter.
    """

    group: int | None  # the group that has access besides the owner, or None if no group has
    # The folder that imposes the limit, or None for a file. An output inside this folder is already
    # protected by it.
    folder: Path | None = None


Restrictions = frozenset[Restriction]


@dataclass
class _Command:
    """The state of the running command. Like the umask, it is global to the process."""

    umask: int | None = None  # the user's original umask, or None outside a command
    restrictions: Restrictions = frozenset()  # those of the command's inputs


_command = _Command()


def restrictions_of(paths: Iterable[Path]) -> Restrictions:
    """Return the restrictions on reading these files. Files that do not exist are ignored."""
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
    """Run a command so that only the owner can access what it creates, until `apply` is called."""
    before = _command.umask, _command.restrictions
    umask = os.umask(GROUP | OTHERS)
    _command.umask, _command.restrictions = umask if before[0] is None else before[0], frozenset()
    try:
        yield
    finally:
        _command.umask, _command.restrictions = before
        os.umask(umask)


def add_inputs(paths: Iterable[Path]) -> None:
    """Apply these inputs' restrictions to all later outputs of the running command, if any."""
    if _command.umask is not None:
        _command.restrictions |= restrictions_of(paths)


@contextmanager
def only_inputs(paths: Iterable[Path]) -> Iterator[None]:
    """Within the `with` block, restrict outputs by these inputs alone, not by all the command's."""
    before, _command.restrictions = _command.restrictions, restrictions_of(paths)
    try:
        yield
    finally:
        _command.restrictions = before


def apply(path: Path, target: Path, restrictions: Restrictions = frozenset()) -> None:
    """Set the group and the mode of a new file or folder, before it is renamed to `target`.

    It gets the mode that the user's umask allows, minus any access that the inputs or an existing
    `target` deny.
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
        mode &= ~OTHERS if _assign_group(path, groups) else ~(GROUP | OTHERS)
    # FAT and some network file systems have no modes to set.
    with suppress(OSError):
        path.chmod(mode)


def make_folder(folder: Path, restrictions: Restrictions = frozenset()) -> None:
    """Create a folder and any missing parents. A folder that exists keeps its mode."""
    for path in reversed((folder, *folder.parents)):
        if path.is_dir():
            continue
        try:
            path.mkdir()
        except FileExistsError:
            if not path.is_dir():  # if it is a folder, another run has just created it
                raise
        else:
            apply(path, path, restrictions)


def _assign_group(path: Path, groups: set[int | None]) -> bool:
    """Assign the file to the one group that may read all inputs. Return whether that worked."""
    group, *others = groups
    if group is None or others:
        return False
    if path.stat().st_gid != group:
        with suppress(OSError):  # the user may not be a member of the group
            os.chown(path, -1, group)
    return path.stat().st_gid == group
