"""Files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecgjax.io import permissions
from ecgjax.io.permissions import Restrictions

RANDOM = 8  # characters that `tempfile` puts after a prefix


def scratch_prefix(path: Path) -> str:
    return f".partial.{path.name}."


class Leftovers:
    """The scratch folders that killed runs have left. Each output folder is listed only once."""

    def __init__(self) -> None:
        self._found: dict[Path, dict[str, list[Path]]] = {}

    def remove(self, output: Path) -> None:
        """Remove those of this output, which no other run may be writing."""
        if (folder := output.parent) not in self._found:
            self._found[folder] = {}
            for path in folder.glob(".partial.*"):
                self._found[folder].setdefault(path.name[:-RANDOM], []).append(path)
        for path in self._found[folder].pop(scratch_prefix(output), ()):
            shutil.rmtree(path, ignore_errors=True)


@contextmanager
def staged(
    path: str | os.PathLike[str], overwrite: bool = True, restrictions: Restrictions = frozenset()
) -> Iterator[Path]:
    """Yield a place to write `path`, and any files that go with it, then move them all in.

    `path` goes last. It is the file that readers open, so they never meet it without the others.
    `restrictions` are those of the inputs, besides any that the running command has found.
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
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def move(source: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(source, target)  # unlike a rename, it fails if the name is taken
            return source.unlink()
        except OSError:  # or the file system has no links, and a look must do
            if os.path.lexists(target):
                raise FileExistsError(
                    f"{target} appeared during the run; --overwrite replaces it"
                ) from None
    source.replace(target)
