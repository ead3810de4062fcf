"""Files that appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def scratch_prefix(path: Path) -> str:
    return f".partial.{path.name}."


@contextmanager
def staged(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """Yield a place to write `path`, and any files that go with it, then move them all in.

    `path` goes last. It is the file that readers open, so they never meet it without the others.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=scratch_prefix(path), dir=path.parent) as folder:
        yield Path(folder, path.name)
        files = sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name)
        for file in files:
            sync(file)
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
