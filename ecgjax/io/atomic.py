"""Atomic writing: an output file appears complete or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecgjax.io import permissions
from ecgjax.io.permissions import Restrictions

RANDOM_SUFFIX_LENGTH = 8  # random characters that `tempfile` appends to a prefix


def scratch_prefix(path: Path) -> str:
    """Return the start of the name of every temporary folder that belongs to this output."""
    return f".partial.{path.name}."


class Leftovers:
    """The temporary folders that killed runs have left behind.

    Each output folder is listed only once, however many outputs it holds.
    """

    def __init__(self) -> None:
        self._found: dict[Path, dict[str, list[Path]]] = {}

    def remove(self, output: Path) -> None:
        """Delete the temporary folders of this output. No other run may be writing it."""
        if (folder := output.parent) not in self._found:
            self._found[folder] = {}
            for path in folder.glob(".partial.*"):
                self._found[folder].setdefault(path.name[:-RANDOM_SUFFIX_LENGTH], []).append(path)
        for path in self._found[folder].pop(scratch_prefix(output), ()):
            shutil.rmtree(path, ignore_errors=True)


@contextmanager
def staged(
    path: str | os.PathLike[str], overwrite: bool = True, restrictions: Restrictions = frozenset()
) -> Iterator[Path]:
    """Yield a temporary path to write instead of `path`, and move the result into place.

    Companion files that the caller writes beside the temporary path, such as a WFDB signal file,
    are moved too. `path` is moved last, because it is the file that readers open and they must
    never find it without its companions.

    Args:
        path: The final path. Missing parent folders are created.
        overwrite: Whether existing files are replaced. If false, they raise `FileExistsError`.
        restrictions: The access restrictions of the inputs. They apply in addition to those that
            the running command has registered.
    """
    path = Path(path)
    permissions.make_folder(path.parent, restrictions)
    with tempfile.TemporaryDirectory(prefix=scratch_prefix(path), dir=path.parent) as folder:
        yield Path(folder, path.name)
        files = sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name)
        for file in files:
            sync(file)
            permissions.apply(file, path.with_name(file.name), restrictions)
        if len(files) > 1 and overwrite:
            path.unlink(missing_ok=True)
        for file in files:
            move(file, path.with_name(file.name), overwrite)


def sync(path: Path) -> None:
    """Flush the file to the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def move(source: Path, target: Path, overwrite: bool) -> None:
    """Move a file. Without `overwrite`, raise `FileExistsError` if the target exists."""
    if not overwrite:
        try:
            os.link(source, target)  # unlike a rename, it fails if the name is taken
            return source.unlink()
        except OSError:  # the name is taken, or the file system has no hard links
            if os.path.lexists(target):
                raise FileExistsError(
                    f"{target} appeared during the run; --overwrite replaces it"
                ) from None
    source.replace(target)
